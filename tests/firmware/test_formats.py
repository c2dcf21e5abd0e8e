"""Frames, configs, records and wrapping counters, against the standard library and by property."""

import hashlib
import struct
from array import array

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldmesh_node import config, frame, record, ticks

DESIGN = "0123456789abcdef"
COUNTER = st.integers(0, 2**30 - 1)
U16 = st.integers(0, 0xFFFF)
HEADERS = st.tuples(U16, COUNTER, COUNTER, COUNTER, U16, U16, U16)


def sealed(key, header, payload, design=DESIGN):
    content = bytearray(frame.HEADER_SIZE) + payload
    return frame.Seal(key, design).close(content, len(content), *header, len(payload))


def flipped(data, bit):
    bit %= 8 * len(data)
    return data[: bit // 8] + bytes([data[bit // 8] ^ 1 << bit % 8]) + data[bit // 8 + 1 :]


@given(COUNTER, st.integers(-(2**29), 2**29 - 1))
def test_ticks_wrap_like_arithmetic_modulo_2_to_the_30(base, step):
    assert ticks.add(base, step) == (base + step) % 2**30
    assert ticks.diff(ticks.add(base, step), base) == step


@given(st.binary(min_size=1, max_size=100), HEADERS, st.binary(max_size=frame.MAX_PAYLOAD))
def test_a_frame_carries_the_documented_tag_and_opens_to_its_header(key, header, payload):
    data = sealed(key, header, payload)
    assert len(data) <= 250
    secret = hashlib.sha256(hashlib.sha256(key).digest() + DESIGN.encode()).digest().ljust(64, b"\0")
    assert (
        data[-8:] == hashlib.sha256(secret + (len(data) - 8).to_bytes(2, "little") + data[:-8]).digest()[:8]
    )
    assert frame.Seal(key, DESIGN).open(data)[2:] == (*header, len(payload))


@given(HEADERS, st.binary(max_size=40), st.integers(0, 10_000))
def test_a_frame_that_was_changed_or_is_not_ours_stays_shut(header, payload, bit):
    seal, data = frame.Seal(b"key", DESIGN), sealed(b"key", header, payload)
    assert seal.open(flipped(data, bit)) is None
    assert seal.open(data[: bit % len(data)]) is None
    assert seal.open(sealed(b"other key", header, payload)) is None
    assert seal.open(sealed(b"key", header, payload, DESIGN[:-1] + "0")) is None


def test_a_tag_matches_openssl_whatever_the_seal_handled_before():
    seal = frame.Seal(b"key", "0123456789abcdef")
    assert (
        seal.open(seal.signed(sealed(b"key", (0,) * 7, b"", "0123456789abcdef").ljust(243))) is None
    )  # too long
    assert seal.signed(b"abc").hex() == "616263" + "b14ceca66f45f455"  # from `openssl dgst -sha256`


def test_airtime_matches_the_published_figures():
    assert (frame.airtime_us(20), frame.airtime_us(250)) == (696, 2536)


@given(st.text(), st.lists(st.floats(width=32, allow_nan=False)), st.lists(U16), st.integers(0, 10_000))
def test_a_config_comes_back_whole_or_not_at_all(name, floats, counts, bit):
    arrays = {
        "task.weights": ("f", array("f", floats).tobytes()),
        "costs": ("H", array("H", counts).tobytes()),
    }
    data = config.encode({"name": name, "task.gain": 0.5}, arrays)
    decoded = config.decode(data)
    assert (decoded.name, list(decoded.costs)) == (name, counts)
    assert decoded.params == {"gain": 0.5, "weights": array("f", floats)}
    for damaged in (flipped(data, bit), data[: bit % len(data)]):
        with pytest.raises(config.ConfigError):
            config.decode(damaged)


def test_a_config_from_a_later_release_is_refused_as_such(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(config, "VERSION", 2)
        data = config.encode({}, {})
    with pytest.raises(config.ConfigError, match="format 2"):
        config.decode(data)


@given(U16, COUNTER, st.lists(st.floats(width=32, allow_nan=False), max_size=100), st.text(max_size=20))
def test_records_survive_splitting_and_a_noisy_line(node, epoch, values, noise):
    joined = []
    for data in record.encode(record.RESULT, record.MOVING, node, epoch, 9, 77, values):
        design, back = record.from_line(noise + record.to_line(DESIGN, data) + "\r\n")
        entry = record.Record(back)
        assert (design, entry.node, entry.epoch, entry.first) == (DESIGN, node, epoch, len(joined))
        joined += entry.values
    assert joined == values


@given(st.integers(0, 10_000))
def test_a_line_with_a_flipped_bit_is_dropped(bit):
    data = struct.pack("<BBHIHHHf", record.READING, 0, 3, 12, 0, 0, 0, 21.5)
    line = record.to_line(DESIGN, data).encode()
    assert record.from_line(flipped(line, bit).decode("latin-1")) in (None, (DESIGN, data))
    assert record.from_line(line.replace(b" 0123", b" 1123").decode()) is None
