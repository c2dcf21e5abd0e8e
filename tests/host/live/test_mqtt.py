import json
import re
import subprocess
from urllib.parse import unquote

import jinja2
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldmesh.live import outbox, present, results
from fieldmesh.live.broker import PASSWORD_VARIABLE, broker_at
from fieldmesh.live.topics import Topics
from support.boards import wait_for
from support.gateway import Scripted

DISCOVERY = re.compile(r"homeassistant/(sensor|binary_sensor)/[a-zA-Z0-9_-]+/[a-zA-Z0-9_-]+/config")


def entities(heard):
    """What Home Assistant would show, by device and entity, by the rules of its MQTT integration."""
    last, shown = dict(heard[:]), {}

    def rendered(topic, template):
        if template and topic in last:
            strict = jinja2.Template(template, undefined=jinja2.StrictUndefined)
            return strict.render(value_json=json.loads(last[topic]))
        return last.get(topic)

    for config in (json.loads(text) for topic, text in last.items() if DISCOVERY.fullmatch(topic)):
        assert config["availability_mode"] == "all"
        online = all(
            rendered(a["topic"], a.get("value_template")) == "online" for a in config["availability"]
        )
        value = rendered(config["state_topic"], config["value_template"])
        value = f"{value} {config.get('unit_of_measurement', '')}"
        shown[config["device"]["name"], config["name"]] = value.strip() if online else "unavailable"
    return shown


def test_home_assistant_finds_values_and_takes_no_unsettled_or_missing_one(tmp_path, mosquitto, monkeypatch):
    monkeypatch.setattr(results, "battery_volts", lambda design, epoch, node: 3.7 if node == 0 else None)
    monkeypatch.setattr(present, "_GRACE_S", 100)
    mosquitto.start()
    site, heard = Scripted(tmp_path / "my+hall", ["a/b", "a b", "c#"]), mosquitto.subscribe()

    def shows(expected):
        named = {(f"my+hall {node}", name): value for (node, name), value in expected.items()}
        wait_for(lambda: named.items() <= entities(heard).items(), site.gate.step, 20)

    with site.gateway(broker=broker_at(mosquitto.url)):
        shows({("c#", "Estimate"): "unavailable"})
        site.epoch(1, alarmed=[2])
        shows(
            {
                ("a/b", "Estimate"): "21.0 °C",
                ("a/b", "Battery"): "3.7 V",
                ("a/b", "Alarm"): "OFF",
                ("c#", "Alarm"): "ON",
            }
        )
        site.epoch(200, nodes=[0, 1], unsettled=[1])
        site.epoch(0, nodes=[0])  # late
        wait_for(lambda: (0, "a%2Fb") in mosquitto.states(heard), site.gate.step)
        shows({("a/b", "Estimate"): "220.0 °C", ("a b", "Reading"): "220.0 °C"})
        shows(
            dict.fromkeys(
                [("a b", "Estimate"), ("a b", "Alarm"), ("c#", "Estimate"), ("c#", "Reading")], "unavailable"
            )
        )
    wait_for(lambda: set(entities(heard).values()) == {"unavailable"})


@pytest.mark.parametrize(("room", "first"), [(100, 0), (6, 3)])
def test_results_of_an_outage_outlive_a_restart_and_come_in_order(
    tmp_path, mosquitto, monkeypatch, room, first
):
    monkeypatch.setattr(outbox, "MOST_WAITING", room)
    mosquitto.start()
    site, heard, broker = Scripted(tmp_path / "hall"), mosquitto.subscribe(), broker_at(mosquitto.url)
    mosquitto.stop()
    with site.gateway(broker=broker) as gateway:
        for epoch in (0, 2, 1, 4, 3):
            site.epoch(epoch)
        wait_for(lambda: site.has_said("cannot be reached (Connection refused)"), gateway.step)
    assert site.has_said("the oldest give way") == bool(first)
    with site.gateway(broker=broker) as gateway:
        mosquitto.start()
        wait_for(lambda: ("fieldmesh/hall/status", "online") in heard, gateway.step)
    came = [(*key, state["estimate"]) for key, state in mosquitto.states(heard).items()]
    assert came == [(epoch, node, 20 + epoch) for epoch in range(first, 5) for node in "abc"]


def test_tls_and_a_password_that_is_never_shown(tmp_path, mosquitto, program, monkeypatch):
    key, certificate, users = tmp_path / "key.pem", tmp_path / "certificate.pem", tmp_path / "users"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    request += " -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([program("openssl"), *request.split(), "-keyout", key, "-out", certificate], check=True)
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", users, "me", "hunter2"], check=True)
    mosquitto.start(f"certfile {certificate}\nkeyfile {key}\npassword_file {users}")
    site, url = Scripted(tmp_path / "hall"), f"mqtts://me@127.0.0.1:{mosquitto.port}"
    for password, authority, words in [
        ("hunter2", None, "is not trusted"),
        ("hunter3", certificate, "refuses the gateway"),
        ("hunter2", certificate, "Publishing to"),
    ]:
        monkeypatch.setenv(PASSWORD_VARIABLE, password)
        with site.gateway(broker=broker_at(url, authority)) as gateway:
            site.epoch(len(site.said))
            wait_for(lambda words=words: site.has_said(words), gateway.step, 20)
    assert not site.has_said("hunter")
    assert not any(
        b"hunter" in path.read_bytes() for path in site.project.folder.rglob("*") if path.is_file()
    )


@given(st.lists(st.text("/+#% _-2fFé\0$", min_size=1, max_size=3), min_size=2, max_size=30, unique=True))
def test_any_names_make_valid_and_distinct_topics(names):
    topics = Topics(names[0])
    for name in names:
        assert not set(topics.state(name)) & set("+# \0$")
        assert list(map(unquote, topics.state(name).split("/"))) == ["fieldmesh", names[0], name, "state"]
    configs = {topics.discovery(node, name, None)[0] for node in names for name in names[:3]}
    assert len(configs) == len(names) * len(names[:3]) and all(map(DISCOVERY.fullmatch, configs))


@pytest.mark.parametrize(
    ("name", "unit", "kind"),
    [
        ("estimate", "°C", "temperature"),
        ("reading:humidity", "%", "humidity"),
        ("estimate:pressure", "hPa", "atmospheric_pressure"),
        ("estimate:co2", "ppm", "carbon_dioxide"),
        ("deviation", "°C", None),
        ("battery", "V", "voltage"),
        ("fan", None, None),
    ],
)
def test_units_follow_the_quantitys_name(name, unit, kind):
    config = json.loads(Topics("hall").discovery("a", name, "temperature")[1])
    assert (config.get("unit_of_measurement"), config.get("device_class")) == (unit, kind)
