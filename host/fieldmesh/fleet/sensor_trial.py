"""Tries a board's sensor while `deploy` has it at the prompt."""

from fieldmesh.contract import Design
from fieldmesh.fleet.link import BoardError
from fieldmesh.fleet.session import HOME, Session
from fieldmesh.provision.sensing import notice_ms
from fieldmesh_node.sensors import listed

_PROGRAM = "fieldmesh_node.programs.sensor_trial"
_PATIENCE_S = 10.0  # as long as a node's watchdog has
_HARMLESS_MS = 150  # a read that blocks longer needs a pause between epochs


def try_sensor(session: Session, design: Design, node: int, warnings: list[str]) -> str:
    """What the installed release reads, in words; empty if nothing. What is wrong goes into `warnings`."""
    sensor, name = design.board(node)["sensor"], f"{session.port}: node {design.network.ids[node]}"
    if sensor is None or sensor["driver"] == "none":
        return ""
    session.repl.load(_PROGRAM)
    try:
        outcome = session.repl.call("try_sensor", HOME, timeout_s=_PATIENCE_S + notice_ms(design, node) / 500)
    except BoardError as error:
        session.repl.enter()
        warnings.append(f"{name}: trying its sensor stopped the board. {error}")
        return ""
    if len(outcome) == 1:
        warnings.append(
            f"{name}: reading its sensor never ends, so it will keep restarting. Mend the driver."
        )
        return ""
    values, fault, busy_ms = outcome
    if fault:
        warnings.append(
            f"{name} {'lacks a part of its' if values else 'has no'} reading: {fault.rstrip('.')}."
        )
    if sensor["driver"] == "own" and busy_ms > _HARMLESS_MS and not design.timing.period_rounds:
        warnings.append(
            f"{name}: its sensor takes {busy_ms} ms, which makes it late for each epoch. Set period_s under "
            "[sensor], so that it is read ahead."
        )
    read = zip(listed(sensor["quantity"]), values, strict=False)
    return ", ".join(f"{quantity} {value:.5g}".strip() for quantity, value in read if value is not None)
