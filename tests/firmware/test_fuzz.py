"""What fuzzing has found, cut down to the bytes that matter, and the fuzzer's targets on seeded input."""

import math
from struct import pack

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldmesh_node import plan, record
from fieldmesh_node.update import reports
from fuzz import targets, update_targets

NAMES = ["collaboration", "field", "field-edispo", "field-gather", "separation", "separation-scheme1"]
COLLECTING, TO_THE_END = b"\x01", b"\xfe"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    targets.write_nodes(folder := tmp_path_factory.mktemp("nodes"), NAMES)
    return folder


@pytest.fixture(scope="module")
def kernels(folder):
    return targets.Kernels(folder)


def heard(payload=bytes(8), trailer=b"", plan=0, proposal=0, epoch=None):
    """One frame, in the form that the target takes, and then a round goes by."""
    content = pack("<HHHB", plan, proposal, 0, len(payload)) + payload + trailer
    if epoch is None:
        return bytes([len(content), 16]) + content
    return bytes([12 + len(content), 128 + 16]) + pack("<III", epoch, 0, 0) + content


def trailer(acks=0, rest=b""):
    return pack("<HHHBB", 0, 0, 1, 1, acks) + rest


@pytest.mark.parametrize(
    ("name", "frame"),
    [
        pytest.param("field", heard(plan=0xFFF8, epoch=1), id="plan without an unknown node"),
        pytest.param("field-gather", heard(proposal=0x8000), id="proposal of the same"),
        pytest.param("field-edispo", heard(proposal=8), id="proposal with no standby weights"),
        pytest.param("field", heard(epoch=0xC0000001), id="epoch beyond 30 bits"),
        pytest.param("field", heard(trailer=b"\0"), id="trailer with no header"),
        pytest.param("field", heard(trailer=trailer(acks=200)), id="acknowledgements that are not there"),
        pytest.param("field", heard(trailer=trailer(rest=b"\x02ab")), id="record with no header"),
        pytest.param("field", heard(trailer=trailer(rest=b"\xff" + bytes(20))), id="record past the end"),
    ],
)
def test_an_authentic_frame_that_makes_no_sense_is_rejected(kernels, name, frame):
    node = kernels.run(name, COLLECTING + frame)
    assert (node.epoch, node._counts[record.REJECTED], sum(node.neighbours.heard)) == (0, 1, 0)


@pytest.mark.parametrize(
    ("name", "payload"),
    [
        pytest.param("field-gather", pack("<Hf", 0x8032, 1), id="readings of unknown nodes"),
        pytest.param("field-gather", pack("<H9f", 3, *[-math.inf] * 9), id="readings that hung the fit"),
        pytest.param(
            "field-gather", pack("<H9f", 3, *[-3.4e38, 4e37, 1] * 3), id="and ones that overflow it"
        ),
        pytest.param("collaboration", pack("<fH", 0, 0xFFFF) + b"\xff" * 30, id="packets of unknown senders"),
        pytest.param("separation", pack("<IBf", 0xC0000000, 255, 1), id="wishes beyond 31 bits"),
        pytest.param("separation", pack("<IBf", 0, 1, 1) + bytes(205), id="long chunk"),
        pytest.param("separation-scheme1", bytes(7), id="short block"),
    ],
)
def test_a_payload_that_makes_no_sense_leaves_the_node_running_and_unconvinced(kernels, name, payload):
    node = kernels.run(name, TO_THE_END + heard(payload))
    results = [entry for entry in map(record.Record, node.records) if entry.kind == record.RESULT]
    assert results
    for entry in results:  # gather may vouch for what its own reading gives, if it names the others
        assert entry.status != record.SETTLED or plan.without(entry.plan) == plan.SEVERAL


def test_the_fuzzers_seeds_get_past_the_tag_and_into_the_relay(folder, kernels):
    seeds = targets.seeds("kernels", folder)
    for seed in seeds:
        kernels(seed)
    nodes = [kernels.run("field", seed[1:]) for seed in seeds if seed[:2] == b"\x01" + COLLECTING]
    assert [sum(node.neighbours.heard) for node in nodes] == [2, 2]
    assert (1.5,) in [record.Record(data).values for data in nodes[1].records]


@given(st.binary(max_size=300))
def test_no_parser_trips_over_arbitrary_bytes(kernels, data):
    for target in (targets.frames, targets.configs, targets.records, kernels):
        target(data)


def test_the_seeds_for_updates_reach_the_pages_the_reports_and_the_files():
    updater = update_targets.updates(update_targets.SEEDS["updates"][0]).updater
    assert updater._spread._missing == 0xFFFFFE and len(updater._reports.queue) == 2
    summons = update_targets.packages(update_targets.SEEDS["packages"][0])
    assert summons.updater._state == reports.READY and summons.files.read("config-1") == b"new"


@given(st.sampled_from(["updates", "packages"]), st.lists(st.tuples(st.integers(0), st.integers(0, 255))))
def test_no_parser_of_updates_trips_over_a_damaged_seed(target, changes):
    data = bytearray(update_targets.SEEDS[target][0])
    for place, value in changes:
        data[place % len(data)] = value
    getattr(update_targets, target)(bytes(data))
