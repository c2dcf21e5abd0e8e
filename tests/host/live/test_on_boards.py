import subprocess
import time
from contextlib import ExitStack

import pytest

from fieldmesh.fleet import deploy_boards, link
from fieldmesh.live.gateway import Gateway
from fieldmesh.live.sources import Cable
from fieldmesh.runs.joined import open_histories
from fieldmesh_hil.virtual import project_boards
from support.boards import wait_for
from support.fleet import FIELDMESH, reading, small


def test_five_boards_lose_nothing_across_restarts_of_broker_and_gateway(tmp_path, mosquitto, program):
    program("micropython")
    project, design = small(tmp_path / "hall", 5, 'replay = "readings.csv"\nperiod_s = 2', range_m=2.5)
    mosquitto.start()
    heard = mosquitto.subscribe()

    def newest():
        return max((epoch for epoch, _ in mosquitto.states(heard)), default=-1)

    def stored():
        with open_histories([project.folder / "runs"]) as (run,):
            return {epoch.number: epoch for epoch in run.epochs() if (epoch.status >= 0).all()}

    with project_boards(project) as boards, ExitStack() as stack:
        deploy_boards(project, design, boards.ports).check()

        def serve():
            words = [
                "serve",
                project.folder,
                "--port",
                boards.ports[0],
                "--http",
                "0",
                "--mqtt",
                mosquitto.url,
            ]
            process = stack.enter_context(subprocess.Popen([*FIELDMESH, *words]))
            stack.callback(process.kill)
            return process

        gateway = serve()
        wait_for(lambda: newest() >= 1)
        mosquitto.stop()
        before = newest()
        wait_for(lambda: before + 1 in stored(), lambda: time.sleep(0.3))
        gateway.terminate()
        assert gateway.wait() == 0
        gateway = serve()
        mosquitto.start()
        wait_for(lambda: newest() >= before + 4)
        wanted = {(epoch, node) for epoch in range(newest() + 1) for node in "abcde"}
        wait_for(lambda: wanted <= set(mosquitto.states(heard)))
        gateway.terminate()
        assert gateway.wait() == 0
    states, epochs = mosquitto.states(heard), stored()
    assert any(state["settled"] for state in states.values())
    for epoch, node in wanted:
        state, index = states[epoch, node], "abcde".index(node)
        assert state["reading"] == reading(epoch, index) == epochs[epoch].readings[index, 0]
        assert not state["settled"] or state["estimate"] == pytest.approx(reading(epoch, 2), abs=1e-3)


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
