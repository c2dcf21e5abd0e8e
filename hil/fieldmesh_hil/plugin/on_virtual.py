"""A test's network on virtual boards, whose air, power and crystals are within reach as well."""

from contextlib import ExitStack

from fieldmesh_hil.emulator.faults import FRAME_KINDS, LINK_KINDS, SENSOR_KINDS, Fault
from fieldmesh_hil.plugin.backend import Setup
from fieldmesh_hil.plugin.on_boards import OnBoards
from fieldmesh_hil.plugin.pin_watch import PinWatch
from fieldmesh_hil.virtual import project_boards

__tracebackhide__ = True


class OnVirtualBoards(OnBoards):
    def __init__(self, setup: Setup) -> None:
        self._off: set[int] = set()
        with ExitStack() as stack:
            self._boards = stack.enter_context(project_boards(setup.project, seed=setup.seed))
            self._watches = [PinWatch(self._boards[node], node) for node in range(len(setup.design.network))]
            super().__init__(setup, self._boards.ports, 0.0, setup.design.network.ids)
            stack.push(self._cleanup)
            self._cleanup = stack.pop_all()

    def pins(self, node: int) -> dict[int, dict[int, float]]:
        return self._watches[node].pins

    def _live(self) -> list[int]:
        return [node for node in super()._live() if node not in self._off]

    def _obstacle(self, fault: Fault) -> str | None:
        if fault.kind in SENSOR_KINDS:
            return super()._obstacle(fault)
        if fault.kind in FRAME_KINDS:
            return "the virtual boards' air delivers a frame or loses it"
        if fault.burst:
            return "virtual boards take their bursts from the project; use mesh(..., loss=, burst=)"
        return "a virtual board cannot be made to hang" if fault.kind == "stall" else None

    def _reboot(self, node: int) -> None:
        self._boards[node].reset()

    def _switch(self, fault: Fault) -> None:
        if fault.kind in LINK_KINDS:
            self._set_air()
        for node in fault.indices(self._network):
            own = [each for each in self.active if node in each.indices(self._network)]
            if fault.kind == "clock":
                self._boards[node].set_clock(ppm=sum(each.ppm or 0 for each in own))
                self._restore(node)
            if any(each.kind in ("death", "reboot") for each in own):
                self._off.add(node)
                self._boards[node].power_off()
            elif node in self._off:
                self._off.remove(node)
                self._boards[node].power_on()
                self._restore(node)

    def _set_air(self) -> None:
        links = self._setup.project.links.tocoo()
        senders, receivers = links.coords
        delivery = links.data.astype(float)
        for fault in self.active:
            if fault.kind in LINK_KINDS:
                kept = 0.0 if fault.share is None else 1 - fault.share
                delivery[fault.touches(self._network, senders, receivers)] *= kept
        for link in zip(senders.tolist(), receivers.tolist(), delivery.tolist(), strict=True):
            self._boards.set_delivery(*link)

    def _set_radio(self, node: int) -> None:
        """The air does all that."""

    def _mend_all(self) -> None:
        """These boards end with the test."""
