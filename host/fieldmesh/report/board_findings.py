"""What the boards of a run have said of their own troubles, each with its remedy."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from fieldmesh.runs import Run
from fieldmesh.runs.node_faults import RESET_CAUSES, NodeFault
from fieldmesh.wording import counted
from fieldmesh_node import record

_RESET_REMEDIES = {
    1: "Unless it was switched off, check its supply.",
    3: "Look for code of your own that blocks, or a stuck sensor bus.",
}
_WATCH = "Unless that was meant, collect through its own cable, which shows why."


def board_findings(run: Run) -> list[str]:
    if run.about.get("source") != "boards":
        return []
    faults = run.node_faults()
    return [*_sensors(run, faults), *_faults(run, faults), *_restarts(run)]


def _sentence(run: Run, nodes: list[int], text: str) -> str:
    names = run.design.network.names(nodes)
    return f"N{names[1:]} {'each ' * (len(nodes) > 1)}{text}".rstrip()


def _sensors(run: Run, faults: list[NodeFault]) -> Iterator[str]:
    """Any firmware logs that a reading is missing. The cause comes in a record of its own."""
    causes = {fault.node: fault for fault in faults if fault.code == record.SENSOR_FAILED}
    for node, (missing, total, last) in run.missing_readings().items():
        sensor = run.design.board(node)["sensor"]
        if sensor and sensor["driver"] != "none":
            cause = causes.pop(node, None)
            why = (
                f"Its sensor: {cause.text.rstrip('.')}." if cause else "Check its sensor's wires and address."
            )
            share = f"{missing:,} of {counted(total, 'epoch')}"
            yield _sentence(run, [node], f"had no reading in {share}, last in epoch {last}. {why}")
    for node, fault in causes.items():
        yield _sentence(run, [node], f"{fault.words(run.design.network.ids)} (epoch {fault.epoch}).")


def _faults(run: Run, faults: list[NodeFault]) -> Iterator[str]:
    told = set()
    for fault in faults:
        # Every neighbour hears a replaced board, and one of them is enough.
        subject = (fault.code, fault.text if fault.code == record.KEPT_OUT else fault.node)
        if fault.code != record.SENSOR_FAILED and subject not in told:
            told.add(subject)
            words = fault.words(run.design.network.ids)
            yield _sentence(run, [fault.node], f"{words} (reported in epoch {fault.epoch}). {fault.remedy}")


def _restarts(run: Run) -> Iterator[str]:
    """No trouble are a deploy, a soft reset, and the power-on that begins a node's part in the run."""
    printed = {event.node: event.text for event in run.events() if event.kind == "crash"}
    counts = Counter(
        (node, cause)
        for node, cause, epoch in run.unplanned_boots()
        if node not in printed
        and cause != 5
        and (cause != 1 or (run.next_reading(node, 0) or (epoch,))[0] < epoch)
    )
    alike: dict[tuple[int, int], list[int]] = defaultdict(list)
    for (node, cause), count in sorted(counts.items()):
        alike[cause, count].append(node)
    for (cause, count), nodes in alike.items():
        times, why = (
            "once" if count == 1 else counted(count, "time"),
            RESET_CAUSES.get(cause, "unknown cause"),
        )
        yield _sentence(run, nodes, f"restarted {times} ({why}). {_RESET_REMEDIES.get(cause, _WATCH)}")
    for text in printed.values():
        yield f"N{text[1:]}"
