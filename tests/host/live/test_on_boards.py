import re
import subprocess
import time
from contextlib import ExitStack
from http.client import HTTPConnection

import pytest

from fieldmesh.fleet import deploy_boards, link
from fieldmesh.live.gateway import Gateway
from fieldmesh.live.sources import Cable
from fieldmesh.runs.joined import open_histories
from fieldmesh_hil.virtual import project_boards
from support.boards import wait_for
from support.fleet import FIELDMESH, small

SENSOR = """
from machine import ADC, Pin

class Sensor:
    def __init__(self, settings):
        self.warm, self.damp = (ADC(Pin(gpio), atten=ADC.ATTN_11DB) for gpio in settings["pins"])

    def read(self):
        values = {"temperature": round(self.warm.read_uv() / 50_000)}
        if self.damp.read_uv() > 200_000:
            values["humidity"] = round(self.damp.read_uv() / 20_000)
        return values
"""
APP = """
from machine import Pin

fan = Pin(25, Pin.OUT, value=0)
calls = 0

def on_result(result):
    global calls
    calls += 1
    fan.value(result.values.get("estimate:humidity", 0) > 60)
    result.log(fan=fan.value(), names=len(result.values), calls=calls)
"""
SENSOR_KEYS = 'driver = "air.py"\nquantity = ["temperature", "humidity"]\npins = [34, 35]\nperiod_s = 2'
READINGS = {"temperature": [20, 21, 22, 23, 24], "humidity": [50, 60, 70, 80, None]}  # of the nodes a to e
MEANS = {"temperature": 22, "humidity": 65}


def latest_values(port):
    """The live page's table, as {node: {heading: cell}}."""
    connection = HTTPConnection("127.0.0.1", port)
    connection.request("GET", "/")
    table = connection.getresponse().read().decode().partition("Latest values")[2].partition("</table>")[0]
    connection.close()
    rows = [re.findall("<t[hd]>(.*?)</t[hd]>", row) for row in re.findall("<tr>(.*?)</tr>", table)]
    return {row[0]: dict(zip(rows[0], row, strict=True)) for row in rows[1:]}


def test_five_boards_deliver_two_quantities_and_lose_nothing_across_restarts(tmp_path, mosquitto, program):
    program("micropython")
    (tmp_path / "air.py").write_text(SENSOR)
    (tmp_path / "app.py").write_text(APP)
    project, design = small(tmp_path, 5, SENSOR_KEYS, 'app = "app.py"', range_m=2.5)
    mosquitto.start()
    heard = mosquitto.subscribe()

    def newest():
        return max((epoch for epoch, _ in mosquitto.states(heard)), default=-1)

    def stored():
        """By epoch: itself, and what the apps logged in it."""
        with open_histories([project.folder / "runs"]) as (run,):
            return {epoch.number: (epoch, run.logged(epoch.number)) for epoch in run.epochs()}

    def delivered_up_to(last):
        """Whether the broker has had each result so far. The apps count the results that were made."""
        states, counts = mosquitto.states(heard), {index: {} for index in range(5)}
        for number, (_, logged) in stored().items():
            for index in (index for index in logged if (number, "abcde"[index]) in states):
                counts[index][number] = logged[index]["calls"]
        return all(
            max(each, default=0) >= last and len(each) == max(each.values()) for each in counts.values()
        )

    with project_boards(project) as boards, ExitStack() as stack:
        for board, warm, damp in zip(boards, *READINGS.values(), strict=True):
            board.set_voltage(34, warm / 20)
            board.set_voltage(35, (damp or 0) / 50)
        deploy_boards(project, design, boards.ports).check()

        def serve():
            """The process, and the port of its page."""
            words = ["serve", tmp_path, "--port", boards.ports[0], "--http", "0", "--mqtt", mosquitto.url]
            process = subprocess.Popen([*FIELDMESH, *words], stdout=subprocess.PIPE, text=True)
            stack.enter_context(process)
            stack.callback(process.kill)
            addresses = (re.search(r"http://127.0.0.1:(\d+)", line) for line in process.stdout)
            return process, int(next(filter(None, addresses))[1])

        gateway, _ = serve()
        wait_for(lambda: newest() >= 1)
        mosquitto.stop()
        before = newest()
        wait_for(lambda: max(stored()) > before, lambda: time.sleep(0.3))
        gateway.terminate()
        assert gateway.wait() == 0
        gateway, port = serve()
        mosquitto.start()
        wait_for(lambda: delivered_up_to(before + 4), lambda: time.sleep(0.3))
        page = {}
        wait_for(
            lambda: page.update(latest_values(port)) or {r["State"] for r in page.values()} == {"settled"}
        )
        gateway.terminate()
        assert gateway.wait() == 0

    for index, node in enumerate("abcde"):
        for quantity, unit in (("temperature", "°C"), ("humidity", "%")):
            assert float(page[node][f"estimate:{quantity} ({unit})"]) == pytest.approx(
                MEANS[quantity], abs=0.05
            )
            assert page[node][f"reading:{quantity} ({unit})"] == str(READINGS[quantity][index] or "")
    states, epochs = mosquitto.states(heard), stored()
    assert any(state["settled"] for state in states.values())
    for number, node in (key for key in states if key[0] <= before + 4):
        state, index, (epoch, logged) = states[number, node], "abcde".index(node), epochs[number]
        for quantity, readings in READINGS.items():
            assert state.get(f"reading:{quantity}") == pytest.approx(readings[index])
            # Under load a node can miss a reading of the others, and then says so.
            if state["settled"] and epoch.without[index] == -1:
                assert state[f"estimate:{quantity}"] == pytest.approx(MEANS[quantity], abs=0.05)
        fan, names = state.get("estimate:humidity", 0) > 60, len(state.keys() - {"epoch", "time", "settled"})
        assert (logged[index]["fan"], logged[index]["names"]) == (fan, names)
    found = {topic.split("/")[3]: text for topic, text in heard if topic.startswith("homeassistant/sensor/")}
    assert '"device_class": "humidity"' in found["estimate_3ahumidity"]
    assert '"device_class": "temperature"' in found["estimate_3atemperature"]


def test_a_lost_cable_and_a_new_design_are_followed(tmp_path, program, monkeypatch):
    program("micropython")
    usb, said = [], []
    monkeypatch.setattr(link, "usb_ports", lambda: usb)
    project, design = small(tmp_path / "hall", 2)

    def reporting(design):
        now = gateway.snapshot
        return now.design and now.design.id == design.id and now.states and all(s.current for s in now.states)

    with project_boards(project) as boards:
        deploy_boards(project, design, boards.ports).check()
        with Gateway(project, Cable(project, design, boards.ports[:1]), said.append) as gateway:
            wait_for(lambda: reporting(design), gateway.step)
            boards[0].unplug()
            wait_for(lambda: "cable is lost" in "".join(gateway.snapshot.troubles), gateway.step)
            port = boards[0].replug()
            project, changed = small(tmp_path / "hall", 2, board="log_kb = 32")
            deploy_boards(project, changed, boards.ports).check()
            usb.append(link.UsbPort(port, 0x10C4, 0xEA60, "CP2102"))
            wait_for(lambda: reporting(changed), gateway.step)
            assert not gateway.snapshot.troubles
    assert f"The boards have gone on from design {design.id} to {changed.id}." in said
    names = sorted(path.name for path in (project.folder / "runs").glob("*.run"))
    assert names == [f"00001-{design.id}.run", f"00002-{changed.id}.run"]
