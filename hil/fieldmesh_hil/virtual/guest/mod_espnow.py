"""espnow, after the ESP32 port of MicroPython 1.29, or of 1.28 on a board with 250-byte frames."""

import io as _io
from array import array as _array
from collections import OrderedDict as _OrderedDict

import console as _console
import inbox as _inbox
import link as _link
import mod_network as _network
import mod_time as _time
import runtime as _runtime
import transceiver as _radio

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any, Final

    Peer = tuple[bytes, bytes, int, int, bool]  # MAC, key, channel, interface, encrypted

MAX_DATA_LEN = _radio.MAX_PAYLOAD
ADDR_LEN = 6
KEY_LEN = 16
MAX_TOTAL_PEER_NUM = 20
MAX_ENCRYPT_PEER_NUM = 6
RATE_1M, RATE_2M, RATE_5M, RATE_11M, RATE_24M, RATE_12M, RATE_6M, RATE_54M = 0, 1, 2, 3, 9, 10, 11, 12
RATE_LORA_250K, RATE_LORA_500K = 41, 42

# Indexed by ESP-IDF's wifi_phy_rate_t.
_KBIT_PER_S = {0: 1000, 1: 2000, 2: 5500, 3: 11000, 5: 2000, 6: 5500, 7: 11000, 8: 48000, 9: 24000}
_KBIT_PER_S.update({10: 12000, 11: 6000, 12: 54000, 13: 36000, 14: 18000, 15: 9000, 41: 250, 42: 500})
_ERRORS = ("NOT_INIT", "ARG", "NO_MEM", "FULL", "NOT_FOUND", "INTERNAL", "EXIST", "IF", "CHAN")
_SEND_RETRY_US = 2_000_000
_SCHEDULER_DEPTH = 8
_LMK: "Final" = 1
_CHANNEL: "Final" = 2
_INTERFACE: "Final" = 3
_ENCRYPT: "Final" = 4
_NO_MESSAGE = (None, None)
_UNSET = object()
_WRITABLE = (bytearray, memoryview, _array)


# Every ESPNow object is a view of this one driver.
_config = {"rxbuf": 2 * (_radio.RING_HEADER_BYTES + ADDR_LEN + MAX_DATA_LEN), "timeout_ms": 300_000}
_kbit_per_s = 1000
_pmk = b""
_peers: "dict[bytes, Peer]" = _OrderedDict()
_message: "list[Any]" = [None, bytearray(MAX_DATA_LEN)]
_handler: "Any" = None
_announced = 0


def _error(name: str) -> OSError:
    return OSError(-12389 - _ERRORS.index(name), "ESP_ERR_ESPNOW_" + name)


def _need_active() -> None:
    if _radio.ring is None:
        raise _error("NOT_INIT")


def _exactly(length: int, value: "Any") -> bytes:
    data = value if isinstance(value, bytes) else bytes(memoryview(value))
    if len(data) != length:
        raise ValueError("invalid buffer length")
    return data


def _peer(mac: "Any") -> "Peer":
    mac = _exactly(ADDR_LEN, mac)
    _need_active()
    if mac not in _peers:
        raise _error("NOT_FOUND")
    return _peers[mac]


def _store(old: "Peer", lmk: "Any", channel: "Any", ifidx: "Any", encrypt: "Any") -> None:
    mac = old[0]
    if encrypt is None:
        encrypt = old[_ENCRYPT] if lmk is None else lmk
    peer = (
        mac,
        _exactly(KEY_LEN, lmk) if lmk else old[_LMK],
        old[_CHANNEL] if channel is None else channel,
        old[_INTERFACE] if ifidx is None else ifidx,
        bool(encrypt),
    )
    if not 0 <= peer[_CHANNEL] <= 14 or peer[_INTERFACE] not in (0, 1) or (encrypt and mac[0] & 1):
        raise _error("ARG")
    others = [other for other in _peers.values() if other[0] != mac]
    if len(others) >= MAX_TOTAL_PEER_NUM:
        raise _error("FULL")
    if encrypt and sum(other[_ENCRYPT] for other in others) >= MAX_ENCRYPT_PEER_NUM:
        raise _error("FULL")
    _peers[mac] = peer
    if encrypt or old[_ENCRYPT]:
        _publish(True)


def _publish(listening: bool) -> None:
    keys = {mac.hex(): (_pmk + peer[_LMK]).hex() for mac, peer in _peers.items() if peer[_ENCRYPT]}
    _link.request("espnow", listening, keys)


def _send(peer: "Peer", message: "Any") -> None:
    if not _network._state["active"][peer[_INTERFACE]]:
        raise _error("IF")
    if peer[_CHANNEL] and peer[_CHANNEL] != _network._state["channel"]:
        raise _error("CHAN")
    if _link.settings["send_jammed"]:
        _runtime.sleep_until(_time._deadline(_SEND_RETRY_US))
        raise _error("NO_MEM")
    _radio.transmit(peer[0], message, peer[_INTERFACE], _kbit_per_s)


def _announce() -> int:
    """Call the irq handler once for each new frame, as far as the scheduler's queue would hold them."""
    global _announced
    if _radio.ring is None:
        return _runtime.NEVER
    _radio.fill()
    calls = min(_radio.received - _announced, _SCHEDULER_DEPTH)
    _announced = _radio.received
    for _ in range(calls):
        if _handler:
            _runtime.call_back(_handler[0], _handler[1])
    return 0 if _radio.received > _announced else _runtime.NEVER


class ESPNowBase(_io.IOBase):
    """The part that is written in C on a board, and is all that `_espnow` has."""

    def __init__(self) -> None:
        pass

    @property
    def peers_table(self) -> "dict[bytes, list[int]]":
        return _inbox.peers_table

    def active(self, flag: object = _UNSET) -> bool:
        global _pmk
        if flag is not _UNSET and bool(flag) != (_radio.ring is not None):
            if flag:
                _radio.open_ring(_config["rxbuf"])
                _publish(True)
            else:
                _peers.clear()
                _pmk = b""
                _publish(False)
                _radio.close_ring()
                _link.settings["send_jammed"] = False
        return _radio.ring is not None

    def config(self, name: "str | None" = None, **values: int) -> "int | None":
        global _kbit_per_s
        for key, value in values.items():
            if key == "rate":
                if value not in _KBIT_PER_S:
                    _runtime.unmodelled("ESP-NOW rate %d" % value)()
                if _link.settings["chip"]["name"] == "esp32c6":
                    raise OSError(-1, "ESP_FAIL")
                if _KBIT_PER_S[value] < 1000 and not _network._state["protocol"] & _network.MODE_LR:
                    raise OSError(-1, "ESP_FAIL")
                _kbit_per_s = _KBIT_PER_S[value]
            elif key == "pm":
                _radio.save_power(value)
            elif key not in _config:
                raise TypeError("extra keyword arguments given")
            elif key == "timeout_ms":
                _config[key] = value | 0
            elif value | 0 >= 0:
                _config[key] = value & 0xFFFF  # the ring's size has 16 bits
        if name is not None and name not in _config:
            raise ValueError("unknown config param")
        return None if name is None else _config[name]

    def send(self, mac: "Any", message: "Any" = _UNSET, sync: object = True) -> bool:
        _runtime.glance()
        _need_active()
        if message is _UNSET:
            mac, message = None, mac
        peer = _peer(mac) if mac else None
        if not 0 < _radio.measure(message) <= MAX_DATA_LEN:
            raise _error("ARG")
        sync = sync is None or sync
        if sync:
            _radio.finish()
        failures = _link.unicast_results[0]
        if peer:
            _send(peer, message)
        else:
            peers = self.get_peers()
            if not peers:
                raise _error("NOT_FOUND")
            for peer in peers:
                _send(peer, message)
        if sync:
            _radio.finish()
        return not sync or _link.unicast_results[0] == failures

    def recvinto(self, data: "list[Any]", timeout_ms: "int | None" = None) -> int:
        _runtime.glance()
        _need_active()
        if not isinstance(data, list) or len(data) < 2:
            raise ValueError("ESPNow.recvinto(): Invalid argument")
        buffer = data[1]
        _inbox.make_whole(buffer)
        if not isinstance(buffer, _WRITABLE):
            raise TypeError("object with buffer protocol required")
        if len(buffer) != MAX_DATA_LEN and not _radio.LONG_FRAMES:
            raise ValueError("invalid buffer length")
        if not _inbox.waiting():
            if timeout_ms is None:
                timeout_ms = _config["timeout_ms"]
            if timeout_ms | 0 == 0:
                return 0
            until_us = _runtime.NEVER if timeout_ms < 0 else _time._deadline(timeout_ms * 1000)
            while not _inbox.waiting():
                if _runtime.now_us() >= until_us:
                    return 0
                _runtime.wait(until_us, True)
                _need_active()
            _inbox.make_whole(buffer)  # a callback may have read into it meanwhile
        return _inbox.read_frame(data)

    def any(self) -> bool:
        _runtime.glance()
        _need_active()
        _radio.fill()
        return bool(_radio.ring.any())

    def irq(self, callback: "Callable[[Any], object] | None", argument: object = None) -> None:
        global _handler, _announced
        if callback is not None and not callable(callback):
            raise ValueError("invalid handler")
        if _radio.ring is not None:
            _radio.fill()
        _announced = _radio.received
        _handler = callback and (callback, argument)
        _runtime.wake_on_frames = callback is not None
        (_runtime.add_source if callback else _runtime.remove_source)(_announce)

    def stats(self) -> "tuple[int, int, int, int, int]":
        _runtime.check()
        if _radio.ring is not None:
            _radio.fill()
        sent = _radio.broadcasts + _radio.unicasts
        return sent, sent - _radio.unanswered(), _link.unicast_results[0], _radio.received, _radio.dropped

    def ioctl(self, request: int, flags: int) -> int:
        if request != _console.POLL:
            return -22
        if _radio.ring is None:
            return 0
        _radio.fill()
        idle = not _radio.unanswered() and _radio.free_us <= _runtime.now_us()
        return flags & (_console.READABLE * bool(_radio.ring.any()) | _console.WRITABLE * idle)

    def set_pmk(self, pmk: "Any") -> None:
        global _pmk
        key = _exactly(KEY_LEN, pmk)
        _need_active()
        _pmk = key
        _publish(True)

    def add_peer(
        self, mac: "Any", lmk: "Any" = None, channel: "Any" = None, ifidx: "Any" = None, encrypt: "Any" = None
    ) -> None:
        mac = _exactly(ADDR_LEN, mac)
        _need_active()
        if mac in _peers:
            raise _error("EXIST")
        _store((mac, bytes(KEY_LEN), 0, 0, False), lmk, channel, ifidx, encrypt)

    def mod_peer(
        self, mac: "Any", lmk: "Any" = None, channel: "Any" = None, ifidx: "Any" = None, encrypt: "Any" = None
    ) -> None:
        _store(_peer(mac), lmk, channel, ifidx, encrypt)

    def del_peer(self, mac: "Any") -> None:
        if _peers.pop(_peer(mac)[0])[_ENCRYPT]:
            _publish(True)

    def get_peer(self, mac: "Any") -> "Peer":
        return _peer(mac)

    def get_peers(self) -> "tuple[Peer, ...]":
        """As on a board, broadcast and multicast addresses are left out."""
        _need_active()
        return tuple(peer for mac, peer in _peers.items() if not mac[0] & 1)

    def peer_count(self) -> "tuple[int, int]":
        _need_active()
        return len(_peers), sum(peer[_ENCRYPT] for peer in _peers.values())


class ESPNow(ESPNowBase):
    def irecv(self, timeout_ms: "int | None" = None) -> "Any":
        return _message if self.recvinto(_message, timeout_ms) else _NO_MESSAGE

    def recv(self, timeout_ms: "int | None" = None) -> "Any":
        return [_message[0], bytes(_message[1])] if self.recvinto(_message, timeout_ms) else _NO_MESSAGE

    def irq(self, callback: "Callable[[Any], object] | None") -> None:  # type: ignore[override]
        super().irq(callback, self)

    def __iter__(self) -> "ESPNow":
        return self

    def __next__(self) -> "Any":
        return self.irecv()
