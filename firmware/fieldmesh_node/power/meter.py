"""A node that accounts for its battery: its voltage, and the time spent in each state that draws on it."""

from fieldmesh_node import record
from fieldmesh_node.config import Config
from fieldmesh_node.node import Node

RELAYED_EVERY = 8  # epochs. The account is a running total, so a cable needs it only now and then.

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from fieldmesh_node.node import Reader


class MeteredNode(Node):
    """Whoever owns the battery's pin sets `volts`."""

    def __init__(self, config: Config, key: bytes, read: "Reader", now: int, resume: int = 0) -> None:
        self.volts: "Callable[[], float] | None" = None
        self.account: "list[float]" = []  # the values of a power record that follow the voltage
        super().__init__(config, key, read, now, resume)

    def _finish(self) -> None:
        super()._finish()
        if self.config.power["mains"]:
            return
        values = [self.volts() if self.volts else float("nan")] + self.account
        data = record.encode(record.POWER, 0, self.config.node, self.epoch, 0, 0, values)[0]
        self.records.append(data)
        if not (self.epoch % RELAYED_EVERY + self.config.node) % RELAYED_EVERY:
            self.relay.put(data)
