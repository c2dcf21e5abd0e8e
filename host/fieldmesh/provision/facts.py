"""What a user should know of a design before flashing, in words."""

from dataclasses import replace

from fieldmesh.contract import Design
from fieldmesh.provision.forecast import power_facts
from fieldmesh.provision.limits import flash_forecast
from fieldmesh.provision.timing import frame_bytes, most_heard
from fieldmesh_node.frame import airtime_us


def duration(seconds: float) -> str:
    if seconds < 1:
        return f"{seconds * 1000:.3g} ms"
    if seconds < 600:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.3g} min" if seconds < 7200 else f"{seconds / 3600:.3g} h"


def airtime_s(rounds: int, payload_bytes: int) -> float:
    """One node's time on the air for one reading."""
    return rounds * airtime_us(frame_bytes(payload_bytes)) / 1e6


def _processor(design: Design) -> str:
    busiest = int(design.network.degrees.argmax())
    slowest = max(design.slowness, key=design.slowness.__getitem__, default=design.profiles[busiest])
    costs = replace(design, profiles=[slowest] * len(design.profiles)).costs(busiest)
    load = costs.round_us(most_heard(design.network)) / design.timing.round_us
    return (
        f"up to {load:.0%} of a round on {slowest}; {duration(costs.frame_us / 1e6)} a frame, "
        f"{duration(costs.finish_us / 1e6)} for the result and its log"
    )


def _pace(design: Design) -> str:
    timing, usual = design.timing, design.blueprint.usual_rounds
    work, every = f"{timing.rounds} rounds in {duration(timing.work_s)}", duration(timing.epoch_s)
    if not timing.tail_rounds:
        return f"{work}; a reading every {every}"
    work = f"at most {work}"
    if usual:
        work = f"about {usual} rounds in {duration(usual * timing.round_us / 1e6)}, and {work}"
    return f"{work}; " + (f"a reading every {every}" if timing.period_rounds else "the next follows at once")


def _airtime(design: Design) -> str:
    timing = design.timing
    airtime = airtime_s(timing.rounds, design.blueprint.payload_bytes)
    share = airtime / (timing.epoch_s if timing.period_rounds or not timing.tail_rounds else timing.work_s)
    most = "at most " if timing.tail_rounds else ""
    return f"{most}{duration(airtime)} per node and reading ({share:.2%} of the time)"


def facts(design: Design) -> dict[str, str]:
    network, blueprint, timing = design.network, design.blueprint, design.timing
    degrees, app = network.degrees, design.app
    loss = f"{1 - network.link_delivery.mean():.0%} on average" if len(network) > 1 else "none"
    if network.burst:
        loss += f", in outages of {network.burst:g} rounds"
    spare = f"any one of {len(design.spare)} nodes" if design.spare else "none: a death marks every estimate"
    return {
        "Task": design.kind,
        "Network": f"{len(network)} nodes, {len(network.senders) // 2} links, "
        f"{degrees.min()} to {degrees.max()} neighbours each",
        "Expected loss": loss,
        **blueprint.facts,
        "Round": f"{duration(timing.round_us / 1e6)}, with {timing.slot_count} slots",
        "Per reading": _pace(design),
        "Processor": _processor(design),
        **({"App": f"{', '.join(app.paths)}; up to {app.allowed_ms} ms an epoch"} if app else {}),
        "Frame": f"{frame_bytes(blueprint.payload_bytes)} bytes",
        "Airtime": _airtime(design),
        "Memory": f"about {design.heap_bytes / 1000:.0f} kB of heap per node"
        if blueprint.firmware
        else "none: this method has no firmware",
        **({"Flash": flash_forecast(design)} if blueprint.firmware else {}),
        **power_facts(design),
        "Survives the death of": blueprint.facts.get("Survives the death of", spare),
        "Design id": design.id,
    }
