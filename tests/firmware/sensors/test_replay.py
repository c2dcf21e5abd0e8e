import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from fieldmesh_node.sensors import open_sensor
from fieldmesh_node.sensors.replay import encode

TABLE = [[1.5, 2.5], [3.5, 4.5], [5.5, 6.5]]
FILE = encode(3, 2, np.array(TABLE, "<f4").tobytes())


def replay(path, content):
    path.write_bytes(content)
    return open_sensor({"driver": "replay", "path": str(path)})


def rows(sensor):
    return [(values := sensor.read(epoch)) and list(values) for epoch in range(3)]


@given(
    arrays("<f4", array_shapes(min_dims=2, max_dims=2), elements=st.floats(width=32)),
    st.integers(0, 2**30 - 1),
)
def test_an_epoch_gives_its_row(tmp_path_factory, table, epoch):
    sensor = replay(tmp_path_factory.getbasetemp() / "replay", encode(*table.shape, table.tobytes()))
    row = table[epoch % len(table)]
    if np.isnan(row).all():
        assert sensor.read(epoch) is None
    else:
        np.testing.assert_array_equal(sensor.read(epoch), row)


def test_a_flipped_byte_costs_its_row_or_the_file(tmp_path):
    for place in range(len(FILE)):
        damaged = bytearray(FILE)
        damaged[place] ^= 0x10
        expected = [None if place < 16 or (place - 16) // 12 == n else row for n, row in enumerate(TABLE)]
        assert rows(replay(tmp_path / "replay", damaged)) == expected


def test_a_short_file_keeps_its_whole_rows(tmp_path):
    for size in range(len(FILE)):
        expected = [row if size >= 16 + 12 * (n + 1) else None for n, row in enumerate(TABLE)]
        assert rows(replay(tmp_path / "replay", FILE[:size])) == expected


def test_rows_out_of_place_are_noticed(tmp_path):
    swapped = FILE[:16] + FILE[28:40] + FILE[16:28] + FILE[40:]
    assert rows(replay(tmp_path / "replay", swapped)) == [None, None, TABLE[2]]


def test_a_later_version_is_not_misread(tmp_path):
    header = struct.pack("<4sHHI", b"FMRP", 2, 2, 3)
    sensor = replay(tmp_path / "replay", header + struct.pack("<I", zlib.crc32(header)) + FILE[16:])
    assert sensor.read(0) is None
    assert "version 2" in sensor.fault


def test_a_file_that_comes_later(tmp_path):
    sensor = open_sensor({"driver": "replay", "path": str(tmp_path / "replay")})
    assert sensor.read(0) is None
    (tmp_path / "replay").write_bytes(FILE)
    assert rows(sensor) == TABLE


@pytest.mark.parametrize(("count", "width", "size"), [(0, 1, 0), (1, 0, 0), (2, 2, 12)])
def test_data_of_another_shape_is_refused(count, width, size):
    with pytest.raises(ValueError, match="rows of"):
        encode(count, width, bytes(size))
