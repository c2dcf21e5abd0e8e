"""A record comes out of its short form byte for byte."""

import contextlib

from hypothesis import given
from hypothesis import strategies as st

from fieldmesh_node import brief, record, ticks

U16 = st.integers(0, 0xFFFF) | st.integers(0, 3)
FLOATS = st.lists(st.floats(width=32) | st.just(0.0), max_size=40)


@given(
    kind=st.sampled_from([record.READING, record.RESULT, record.HEALTH, record.BOOT, record.POWER]),
    status=st.integers(0, 20),
    header=st.tuples(U16, st.integers(0, ticks.MASK), U16, U16),
    floats=FLOATS,
    counts=st.lists(U16, max_size=40),
    later=st.integers(-30_000, 30_000),
)
def test_any_record_is_restored_by_a_node_in_another_epoch(kind, status, header, floats, counts, later):
    for data in record.encode(kind, status, *header, counts if kind == record.HEALTH else floats):
        short = bytes(brief.shorten(data))
        assert brief.LEAST_SIZE <= len(short) <= len(data)
        assert brief.expand(short, ticks.add(header[1], later)) == data


def test_a_result_is_laid_out_as_the_format_says():
    [data] = record.encode(record.RESULT, 0, 130, 0x12345, 0, 3, [1.0, 0.0, 0.0, 2.0])
    assert brief.shorten(data).hex(" ") == "80 82 01 45 23 03 19 00 00 80 3f 00 00 00 40"


@given(st.binary(min_size=brief.LEAST_SIZE, max_size=60))
def test_other_bytes_raise_only_the_error_that_the_relay_catches(data):
    with contextlib.suppress(IndexError):
        brief.expand(data, 7)
