from http.client import HTTPConnection
from urllib.parse import urlsplit

from playwright.sync_api import expect, sync_playwright

from fieldmesh.live import results
from fieldmesh.live.server import serving
from fieldmesh.live.view import Snapshot, View
from support.gateway import Scripted

MARKUP = "<img src=x onerror=alert(1)>"


def test_the_page_follows_the_network_on_a_phone_and_names_stay_text(tmp_path, program, monkeypatch):
    monkeypatch.setattr(results, "battery_volts", lambda design, epoch, node: 3.5 + node / 10)
    site, faults = Scripted(tmp_path / "hall", ["a", MARKUP, "</script>"]), []
    with site.gateway() as gateway, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program("chromium")).new_page()
        page.set_viewport_size({"width": 375, "height": 800})
        page.clock.install()  # so that the pauses between two refreshes can be skipped
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        site.epoch(0)
        site.epoch(1)
        with serving(lambda: gateway.snapshot, ("127.0.0.1", 0)) as url:
            allowed = (url, f"{url}plotly.js")
            page.on(
                "request", lambda r: r.url in allowed or r.url.startswith("data:") or faults.append(r.url)
            )
            page.goto(url)
            page.select_option("#node", "2")
            site.epoch(2, alarmed=[1], unsettled=[0])
            page.clock.fast_forward(3000)
            expect(page.locator("#state")).to_contain_text(
                "Node </script> in epoch 2: reading 22", timeout=60_000
            )
            text = page.inner_text("main")
            assert (
                f"{MARKUP}\tALARM\t22\t22" in text
                and "a\tunsettled: the network had not come to rest\t22\t\t" in text
            )
            assert f"Sensor {MARKUP} had a brief spike" in text and "battery (V)" in text
            assert page.evaluate("document.documentElement.scrollWidth") <= 375
            assert page.locator("main img").count() == 0
        page.clock.fast_forward(3000)
        expect(page.locator("#lost")).to_be_visible(timeout=60_000)
    assert faults == []


def test_the_page_is_read_only_and_answers_only_to_its_own_names():
    with serving(lambda: Snapshot("hall", "boards"), ("127.0.0.1", 0), ["hall.test"]) as url:

        def status(method, path="/", host="localhost:1"):
            connection = HTTPConnection("127.0.0.1", urlsplit(url).port)
            connection.request(method, path, headers={"Host": host})
            return connection.getresponse().status

        assert [status("GET", host=host) for host in ("localhost", "[::1]:80", "hall.test")] == [200] * 3
        assert [status("GET", host=host) for host in ("other.test", "localhost.other.test", "", "[")] == [
            403
        ] * 4
        assert [status("POST"), status("GET", "/fieldmesh.toml"), status("GET", "/?span=x")] == [
            501,
            404,
            404,
        ]


def test_a_long_history_is_thinned_across_runs_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("fieldmesh.live.view._MOST_EPOCHS", 10)
    site = Scripted(tmp_path)
    with site.gateway(roll_mb=0.02) as gateway:
        for epoch in range(50):
            site.epoch(epoch)
        assert len(gateway.snapshot.spans) > 1
        recent, whole = (View().page(gateway.snapshot, span).explorer for span in ("recent", "all"))
    assert recent["epochs"] == list(range(40, 50))
    assert whole["epochs"] == list(range(4, 50, 5)) and "One epoch in 5" in whole["note"]
