"""The real board loop on a virtual clock: work takes time, waits end on a 10 ms tick, and printing blocks."""

from dataclasses import replace
from itertools import cycle

import pytest

from benchmarks.support.chip import KEY, Chip, running_on
from benchmarks.support.collecting import collect_at
from fieldmesh.fleet.selftest import example
from fieldmesh.project import load_project
from fieldmesh.provision import make_design
from fieldmesh_node import frame, message, record

ROUNDS = 100
DESIGNS = {}  # by number of neighbours


@pytest.fixture
def chip():
    return running_on(Chip())


def punctual_share(chip, folder, neighbours, slot, frame_us, hasty=False, uneven=False):
    """Of one node's frames, those that are on the air within its slot, while a host collects."""
    project = example(folder, neighbours + 1)
    wide = frame_us > 1400  # a chip that is slower than its profile says needs slots to match
    project = load_project(project.folder, {"board.slot_ms": 4}) if wide else project
    design = DESIGNS[neighbours, wide] = DESIGNS.get((neighbours, wide)) or make_design(project)
    design.timing = timing = replace(design.timing, rounds=1000)
    own = design.slots.tolist().index(slot)
    board = chip.boot(folder, project, design, own)
    node, seal = board.node, frame.Seal(KEY, design.id)
    for owner, name in (node, "receive"), (node.task, "step"), (node.task, "send"):
        chip.charge(owner, name, frame_us)
    if uneven:  # the second frame of a round takes longer than the first does together with the step
        extra_us = cycle([0, 3000, 800, 3000])
        chip.charge(node, "receive", lambda *_: next(extra_us))
    if hasty:  # the fault to be guarded against: wait on the cable, read all that has piled up, then poll
        board._until_speaking_us = lambda: 1

        def turn():
            board._listen()
            if data := node.poll(chip.now):
                chip.send(data)
            spare_us = board.spare_us()
            chip.ipoll(min(spare_us // 1000 - 10, 25)) if spare_us > 12_000 else chip.spend(max(spare_us, 0))

        board.turn = turn
    lost = range(70, ROUNDS, 5) if uneven else ()  # rounds in which the node must step without a frame's cue
    for round in sorted(set(range(ROUNDS + 10)) - set(lost)):
        for other in sorted(node.config.neighbours, key=design.slots.__getitem__):
            phase = timing.slot_us(int(design.slots[other]))
            data = seal.close(bytearray(250), frame.HEADER_SIZE + 8, other, 0, round, phase, 0, 0, 0, 8)
            chip.air.append((round * timing.round_us + phase + frame.airtime_us(len(data)), data))
    for round in range(ROUNDS + 10):
        node.records += record.encode(record.HEALTH, 0, 999, round, 0, 0, [0] * 27)
        if not round % 5:
            chip.typed += message.to_line(message.COMMAND, [round, "collect", True, True])
        while chip.now < (round + 1) * timing.round_us:
            board.turn()
    lateness = {}
    for time, data in chip.sent:
        round = seal.open(data)[frame.ROUND]
        lateness[round] = time + frame.airtime_us(len(data)) - round * timing.round_us - timing.slot_us(slot)
    if not hasty:
        assert min(node.neighbours.heard) >= ROUNDS
        assert chip.printed.count(b"@fm1") >= ROUNDS and chip.printed.count(b"@fr1") >= ROUNDS // 5
    return (
        sum(0 < lateness.get(round, 0) <= timing.slot_width_us for round in range(10, ROUNDS + 10)) / ROUNDS
    )


@pytest.mark.parametrize("frame_us", [500, 1400, 3000])
@pytest.mark.parametrize(("neighbours", "slot"), [(2, 0), (2, 2), (8, 0), (8, 1), (8, 8), (20, 0), (20, 20)])
def test_frames_leave_inside_their_slot(chip, tmp_path, neighbours, slot, frame_us):
    assert punctual_share(chip, tmp_path, neighbours, slot, frame_us) >= 0.99


def test_frames_of_uneven_cost_do_not_silence_a_node(chip, tmp_path):
    assert punctual_share(chip, tmp_path, 2, 2, 500, uneven=True) >= 0.99


def test_a_loop_that_lets_frames_pile_up_misses_the_last_slot(chip, tmp_path):
    assert punctual_share(chip, tmp_path, 8, 8, 1400, hasty=True) < 0.5


@pytest.mark.parametrize(
    ("neighbours", "slot", "frame_us"),
    [(2, 0, 3000), (8, 0, 500), (8, 1, 1400), (8, 0, 3000), (20, 0, 1400), (20, 5, 3000)],
)
def test_whole_epochs_are_collected_on_time_and_garbage_away_from_the_slot(neighbours, slot, frame_us):
    outcome = collect_at(neighbours, slot, frame_us, epochs=4)
    assert outcome.due > 100 and outcome.punctual >= 0.99 * outcome.due
    assert outcome.results == outcome.expected_results
    assert outcome.collections > 20 and not outcome.collections_in_slot
