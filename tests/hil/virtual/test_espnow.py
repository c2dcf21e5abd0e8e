"""Programs written from MicroPython's documentation of espnow, aioespnow and network.WLAN."""

import struct
from contextlib import ExitStack
from itertools import groupby

import numpy as np
import pytest
from scipy.sparse import csr_array

from fieldmesh_hil.virtual import VirtualBoards
from fieldmesh_hil.virtual.medium import Link
from support.virtual_repl import Repl

SETUP = """
import asyncio, aioespnow, espnow, micropython, network, select, time
sta, ap = network.WLAN(network.WLAN.IF_STA), network.WLAN(network.WLAN.IF_AP)
sta.active(True); ap.active(False); sta.config(channel=1)
e = espnow.ESPNow()
e.irq(None); e.active(False); e.config(rxbuf=526, timeout_ms=60000); e.active(True)
ALL = b'\\xff' * 6
e.add_peer(ALL)
def drain():
    found = []
    while e.any():
        found.append(e.recv()[1])
    return found
"""


@pytest.fixture(scope="module")
def running():
    with VirtualBoards(3) as boards, ExitStack() as stack:
        repls = [stack.enter_context(Repl(board)) for board in boards]
        for repl in repls:
            repl.run(f"A, B, C = {[board.mac for board in boards]!r}")
        yield boards, repls


@pytest.fixture
def three(running):
    for repl in running[1]:
        repl.start(SETUP)
    for repl in running[1]:
        repl.finish()
    return running[1]


def test_broadcast_reaches_all_and_unicast_one(running, three):
    a, b, c = three
    mac = running[0][0].mac
    assert a.value("sta.config('mac')") == mac
    assert a.value("(e.send(ALL, 'to all'), e.add_peer(B), e.send(B, b'to b'))") == (True, None, True)
    assert b.value("[e.recv(), e.recv(), e.recv(0), e.recv(20)]") == [
        [mac, b"to all"],
        [mac, b"to b"],
        (None, None),
        (None, None),
    ]
    assert c.value("drain()") == [b"to all"]
    assert a.value("(e.add_peer(C), e.send('peers'), drain())") == (None, True, [])
    assert b.value("drain()") == c.value("drain()") == [b"peers"]  # once: not also by broadcast


def test_acknowledgement_needs_wifi_on_the_channel_but_not_espnow(three):
    a, b, _ = three
    before = np.array(a.value("e.stats()"))
    a.run("e.add_peer(B)")
    b.run("e.active(False)")
    assert a.value("e.send(B, 'x')") is True
    b.run("e.active(True); sta.config(channel=6)")
    assert a.value("(e.send(B, 'x', False), e.send(B, 'x'))") == (True, False)
    a.run("sta.config(channel=6)")
    assert a.value("e.send(B, 'y')") is True
    assert b.value("drain()") == [b"y"]
    b.run("sta.active(False)")
    assert a.value("e.send(B, 'x')") is False
    assert list(a.value("e.stats()") - before) == [5, 5, 3, 0, 0]


def test_the_access_point_has_its_own_address(three):
    a, b, _ = three
    ours, theirs = (repl.value("(ap.active(True), ap.config('mac'))")[1] for repl in (a, b))
    assert ours != a.value("A")
    assert a.value(f"(e.add_peer({theirs!r}, ifidx=network.AP_IF), e.send({theirs!r}, 'x'))")[1] is True
    assert b.value("e.recv()") == [ours, b"x"]


def test_keys_must_match_at_both_ends(three):
    a, b, _ = three
    a.run("e.set_pmk('p' * 16); e.add_peer(B, 'k' * 16); e.send(B, 'unregistered')")
    b.run("e.set_pmk('p' * 16); e.add_peer(A, lmk=b'x' * 16)")
    a.run("e.send(B, 'wrong key')")
    b.run("e.mod_peer(A, lmk=b'k' * 16)")
    a.run("e.send(B, 'secret'); e.set_pmk('q' * 16); e.send(B, 'wrong primary key')")
    assert b.value("drain()") == [b"secret"]
    assert b.value("e.get_peers()") == ((b.value("A"), b"k" * 16, 0, 0, True),)
    assert b.value("e.peer_count()") == (2, 1)


def test_a_full_buffer_drops_new_frames_and_still_acknowledges(three):
    a, b, _ = three
    before = np.array(b.value("e.stats()"))
    assert a.value("(e.add_peer(B), all(e.send(B, '%020d' % i) for i in range(20)))")[1] is True
    assert b.value("[int(m) for m in drain()]") == list(range(15))
    assert list(b.value("e.stats()") - before)[3:] == [15, 5]
    b.run("e.config(rxbuf=2000); e.active(False); e.active(True)")
    a.run("for i in range(20): e.send(B, '%020d' % i)")
    assert b.value("len(drain())") == 20


def test_irecv_recvinto_and_the_signal_table(three):
    a, b, _ = three
    a.run("e.add_peer(B)\nfor m in (b'one', b'x' * 250, b'3', b'four', b'five'): e.send(B, m)")
    b.run("""
        first = e.irecv(); assert first[1] == b'one'
        assert next(iter(e)) is first and first[1] == b'x' * 250
        data = [None, bytearray(250), 0, 0]
        assert e.recvinto(data) == 1 and data[:2] == [A, b'3']
        assert e.peers_table[A] == data[2:] and -127 <= data[2] < 0
        assert time.ticks_diff(time.ticks_ms(), data[3]) >= 0
    """)
    # As on a board, steady reception allocates nothing.
    b.run("""
        def locked():
            micropython.heap_lock()
            n = e.recvinto(data, 0) + e.recvinto(data, 0) + e.recvinto(data, 0)
            e.send(ALL, b'reply', False); time.sleep_ms(5); time.ticks_us()
            micropython.heap_unlock()
            return n
    """)
    assert b.value("(locked(), bytes(data[1][:4]))") == (8, b"five")


@pytest.mark.parametrize("idle", ["time.sleep_ms(50)", "pass"])
def test_irq_calls_back(three, idle):
    a, b, _ = three
    b.run("""
        heard = []
        def handler(radio):
            while radio.any():
                heard.append(radio.recv(0)[1])
        e.irq(handler)
    """)
    b.start(f"while len(heard) < 2: {idle}\nprint(heard)")
    a.run("e.send(ALL, 'one'); e.send(ALL, 'two')")
    assert b.finish().strip() == "[b'one', b'two']"


def test_poll_and_asyncio(three):
    a, b, _ = three
    b.run("p = select.poll(); p.register(e, select.POLLIN); assert p.poll(5) == []")
    b.start("""
        assert p.poll(60000) == [(e, select.POLLIN)]
        async def echo():
            radio = aioespnow.AIOESPNow()
            radio.add_peer(A)
            async for mac, message in radio:
                await radio.asend(mac, message.upper())
                if message == b'halt':
                    break
        asyncio.run(echo())
    """)
    output = a.run("""
        async def main():
            radio = aioespnow.AIOESPNow()
            radio.add_peer(B)
            try:
                await asyncio.wait_for_ms(radio.arecv(), 20)
            except asyncio.TimeoutError:
                print('quiet')
            for word in ('ping', 'halt'):
                print(await radio.asend(word), (await radio.arecv())[1])
        asyncio.run(main())
    """)
    assert output.splitlines() == ["quiet", "True b'PING'", "True b'HALT'"]
    b.finish()


def test_errors(three):
    a = three[0]
    for code, expected in [
        ("e.send(B, 'x')", "(-12393, 'ESP_ERR_ESPNOW_NOT_FOUND')"),
        ("e.del_peer(B)", "NOT_FOUND"),
        ("e.add_peer(ALL)", "(-12395, 'ESP_ERR_ESPNOW_EXIST')"),
        ("e.send(ALL, bytes(1471))", "(-12390, 'ESP_ERR_ESPNOW_ARG')"),
        ("e.send(ALL, 5)", "TypeError"),
        ("e.mod_peer(ALL, b'k' * 16)", "ARG"),
        ("e.add_peer(b'short')", "ValueError"),
        ("e.add_peer(B, b'short')", "ValueError"),
        ("e.recvinto([None, bytes(250)], 0)", "TypeError"),
        ("e.config('colour')", "ValueError"),
        ("e.recv(0.5)", "TypeError"),
        ("e.peers_table.clear()", "TypeError"),
        ("e.peers_table[B] = 0", "TypeError"),
        ("e.peers_table = {}", "AttributeError"),
        ("sta.config(channel=12)", "RuntimeError: Wifi Unknown Error 0x0102"),
        ("sta.config(channel='6')", "TypeError"),
        ("sta.config(txpower=1.5)", "RuntimeError"),
        ("sta.config(pm=3)", "RuntimeError"),
        ("sta.config(protocol=4)", "RuntimeError"),
        ("e.add_peer(B, channel=3); e.send(B, 'x')", "(-12397, 'ESP_ERR_ESPNOW_CHAN')"),
        ("e.add_peer(C, ifidx=1); e.send(C, 'x')", "(-12396, 'ESP_ERR_ESPNOW_IF')"),
        ("for i in range(7): e.add_peer(b'lock0%d' % i, b'k' * 16)", "(-12392, 'ESP_ERR_ESPNOW_FULL')"),
        ("for i in range(30): e.add_peer(b'peer%02d' % i)", "FULL"),
        ("raise ValueError(e.peer_count())", "(20, 6)"),
        ("e.active(False); e.recv(0)", "(-12389, 'ESP_ERR_ESPNOW_NOT_INIT')"),
        ("sta.connect('home', 'password')", "NotImplementedError: WLAN.connect is not modelled"),
    ]:
        assert expected in a.error(code), code


def test_long_frames_and_what_each_version_makes_of_them():
    with VirtualBoards(2, frame_bytes=[1470, 250]) as boards, Repl(boards[0]) as new, Repl(boards[1]) as old:
        facts = "(espnow.MAX_DATA_LEN, espnow.ESPNow().config('rxbuf'), sys.implementation.version[1])"
        for repl, expected in ((new, (1470, 2968, 29)), (old, (250, 526, 28))):
            repl.run("import espnow, sys")
            assert repl.value(facts) == expected
            repl.run(SETUP.replace("526", "4000"))
        assert "ARG" in old.error("e.send(ALL, bytes(251))")
        assert "invalid buffer length" in old.error("e.recvinto([None, bytearray(10)], 0)")

        # 1.28 notes the length in eight bits, and from then on is out of step with its ring.
        new.run("e.send(ALL, b'x' * 1470); e.send(ALL, 'next')")
        assert old.value("e.recv()[1]") == b"x" * (1470 % 256)
        assert ["buffer error" in old.error("e.recv()") for _ in range(3)] == [True] * 3

        # 1.29 refuses a frame that is too long for the buffer, and empties its ring.
        for message in (b"y" * 1470, b"z" * 251, b"lost"):
            boards[0].hear(b"sender", message)
        assert new.value("e.recv()") == [b"sender", b"y" * 1470]
        assert "buffer error" in new.error("e.recvinto([None, bytearray(250)])")
        assert new.value("e.any()") is False


def test_a_jammed_send_blocks_then_fails_until_restarted(running, three):
    a, board = three[0], running[0][0]
    board.jam_send()
    assert "(-12391, 'ESP_ERR_ESPNOW_NO_MEM')" in a.error("t = time.ticks_ms(); e.send(ALL, 'x', False)")
    assert a.value("time.ticks_diff(time.ticks_ms(), t)") >= 2000
    assert board.send_jammed
    assert a.value("(e.active(False), e.active(True), e.add_peer(ALL), e.send(ALL, 'x'))")[-1] is True
    assert not board.send_jammed


def test_frames_take_their_airtime(three):
    a, b, _ = three
    b.run("e.config(rxbuf=8000); e.active(False); e.active(True); data = [0, bytearray(250), 0, 0]")
    b.start("print([e.recvinto(data) and data[3] for _ in range(21)][::20], time.ticks_ms())")
    a.run("for _ in range(21): e.send(ALL, bytes(250), False)")
    first, last, now = map(int, b.finish().translate(str.maketrans("[],", "   ")).split())
    assert last - first >= 20 * (192 + 8 * (43 + 250)) // 1000
    assert now >= last


def test_links_are_directed_lossy_seeded_and_can_change():
    def heard():
        delivery = csr_array([[0, 0.8], [0, 0]])
        with (
            VirtualBoards(2, delivery, loss=0.25, seed=3) as boards,
            Repl(boards[0]) as a,
            Repl(boards[1]) as b,
        ):
            a.run(SETUP + f"B = {boards[1].mac!r}; e.add_peer(B)")
            b.run(SETUP.replace("526", "9000"))
            assert a.value("any(e.send(B, i.to_bytes(2, 'big')) for i in range(400))") is False
            numbers = [struct.unpack(">H", frame)[0] for frame in b.value("drain()")]
            b.run("e.send(ALL, 'unheard')")
            boards.set_delivery(1, 0, 1.0)
            b.run("for _ in range(20): e.send(ALL, 'heard')")
            assert a.value("(e.recv()[1], set(drain()))") == (b"heard", {b"heard"})
            return numbers

    numbers = heard()
    assert len(numbers) == pytest.approx(400 * 0.8 * 0.75, abs=35)
    assert heard() == numbers


@pytest.mark.parametrize(("loss", "burst", "outage"), [(0.3, None, 1 / 0.7), (0.3, 10, 10), (0.8, 2, 4)])
def test_loss_and_the_length_of_outages(loss, burst, outage):
    link = Link(1.0, loss, burst, "seed")
    carried = [link.carries() for _ in range(100_000)]
    assert 1 - np.mean(carried) == pytest.approx(loss, abs=0.015)
    assert np.mean([len(list(run)) for up, run in groupby(carried) if not up]) == pytest.approx(
        outage, rel=0.06
    )


def test_a_radio_that_saves_power_hears_only_within_its_window(three):
    a, b, c = three
    assert "TypeError" in b.error("e.config(pm=50)")
    b.run("e.config(pm=(0, 100))")
    a.run("e.send(ALL, 'missed')")
    assert c.value("e.recv()[1]") == b"missed"
    assert b.value("e.recv(50)[1]") is None
    b.run("e.config(pm=(100, 100))")
    a.run("e.send(ALL, 'heard')")
    assert b.value("e.recv()[1]") == b"heard"
