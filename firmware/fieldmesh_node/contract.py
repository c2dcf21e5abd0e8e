"""What the kernel asks of a task. Each algorithm is a module with a class named `Task`."""

from fieldmesh_node.config import Config

# Stored configs name an algorithm and not its module, so that modules are free to move. These algorithms
# lie in a family's package; any other name is a module of `fieldmesh_node.tasks`.
_MODULES = {
    "field": "field.sums",
    "dispo": "field.dispo",
    "edispo": "field.edispo",
    "gather": "field.gather",
    "gather_news": "field.gather_news",
    "average": "agreement.average",
    "budget": "agreement.budget",
    "constrained": "agreement.constrained",
    "convex": "agreement.convex",
    "exchange": "agreement.exchange",
    "huber_mean": "agreement.huber_mean",
    "median": "agreement.median",
    "regression": "agreement.regression",
    "separation": "separation.clip",
    "separation_live": "separation.live",
    "separation_pairwise": "separation.pairwise",
    "separation_scheme1": "separation.scheme1",
    "separation_scheme2": "separation.scheme2",
}

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

    from fieldmesh_node.frame import Buffer


class NodeTask:
    """One node's share of an algorithm. Allocate all state in `__init__`, from `config.params`.

    In each round the kernel calls `send` at most once and `hear` at most once per neighbour, in any
    order, and then `step` exactly once. So `hear` must not change what `send` writes.
    """

    # A task that names rounds here gets no reading in `begin`, but a `sample` as each of them starts.
    sample_rounds = range(0)

    def __init__(self, config: Config) -> None:
        self.config = config

    def begin(self, epoch: int, reading: "Sequence[float] | None", without: int, level: int) -> None:
        """Starts an epoch.

        `without` is the index of a node that all have agreed to do without, or -1. Each `level`
        above 0 doubles the staleness of neighbours' values that the network has met.
        """
        raise NotImplementedError

    def sample(self, reading: "Sequence[float] | None") -> None:
        """Takes in a reading of the same instant as on all other nodes. None if it failed or came late."""

    def send(self, frame: bytearray, at: int) -> int:
        """Writes this round's payload into `frame` from `at` on, and returns its size."""
        raise NotImplementedError

    def hear(self, neighbour: int, frame: "Buffer", at: int, size: int) -> None:
        """Takes in this round's payload from `config.neighbours[neighbour]`. The buffer is reused."""
        raise NotImplementedError

    def step(self) -> bool:
        """Ends the round. True if this node's state has all but stopped changing.

        The kernel vouches for the result once that has held for `config.window` rounds at every node.
        """
        raise NotImplementedError

    def result(self) -> "Sequence[float]":
        """The values to log. May be called after any round, and must not disturb the algorithm."""
        raise NotImplementedError

    def doubt(self) -> int:
        """A status from `record` if the task knows that `result` is not to be trusted, otherwise 0."""
        return 0

    def hear_verdict(self, status: int) -> None:
        """Before an epoch's last `result`: the status that it will have, unless `doubt` gives one."""

    def save_state(self) -> bytes:
        """What the task carries from one epoch to the next, across a deep sleep. Under 500 bytes."""
        return b""

    def restore_state(self, data: bytes) -> None:
        """Gives a fresh task what `save_state` returned, before its first `begin`."""

    # Only a task whose blueprint says `floods` is asked the last two, each just after `result`.

    def left_out(self) -> "list[int]":
        """The nodes whose readings the result lacks."""
        raise NotImplementedError

    def readings(self) -> "Iterator[tuple[int, Sequence[float]]]":
        """Each other node, and its reading as it was read; empty if it had none."""
        raise NotImplementedError


def module_of(task: str) -> str:
    """The module that a config's `task` names."""
    return task[5:] if task.startswith("user:") else "fieldmesh_node.tasks." + _MODULES.get(task, task)


def load(config: Config) -> NodeTask:
    """Imports the config's task, and no other."""
    task: NodeTask = __import__(module_of(config.task), None, None, ("Task",)).Task(config)
    return task
