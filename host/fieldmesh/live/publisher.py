"""Publishes results to a broker, each at least once, and says which nodes are available.

paho's thread keeps the connection. Its callbacks only queue work, which `step` does in the gateway's thread.
"""

import queue
import ssl
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from fieldmesh.contract import Design
from fieldmesh.live.broker import PASSWORD_VARIABLE, Broker
from fieldmesh.live.notices import Notices
from fieldmesh.live.outbox import Key, Outbox
from fieldmesh.live.present import NodeState
from fieldmesh.live.results import Result, is_unsettled
from fieldmesh.live.topics import OFFLINE, ONLINE, Topics, state_payload

_MOST_IN_FLIGHT = 500
_MOST_RETRY_S = 4
_SUBSCRIBERS_S = 3.0  # after an outage, the broker's other clients get this long to return
_KEEP_ALIVE_S = 30
_PARTING_S = 2.0


class Publisher:
    def __init__(self, broker: Broker, topics: Topics, outbox: Outbox, notices: Notices) -> None:
        self._broker, self._topics, self._outbox, self._notices = broker, topics, outbox, notices
        self._work: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._ready_at: float | None = None  # None while there is no connection
        self._in_flight: dict[int, tuple[Key, str]] = {}  # by message id
        self._configs: dict[tuple[str, str], tuple[str, str]] = {}  # by node and quantity
        self._retained: dict[str, str] = {}  # by topic: what was last sent over this connection
        self._known: set[str] = set()  # the availability topics that the broker holds
        self._announced, self._in_order = False, False
        self._design: Design | None = None
        self._sensed: str | None = None
        self._series = ""  # within which an epoch's number occurs only once

        client = self._client = Client(CallbackAPIVersion.VERSION2)
        client.username_pw_set(broker.user, broker.password)
        if broker.tls:
            client.tls_set_context(broker.tls)
        client.will_set(topics.status, OFFLINE, qos=1, retain=True)
        client.reconnect_delay_set(1, _MOST_RETRY_S)
        client.max_inflight_messages_set(_MOST_IN_FLIGHT)
        client.on_connect = lambda _client, _data, _flags, reason, _more: self._later(self._answered, reason)
        # paho passes no cause, but calls this while it handles the error.
        client.on_connect_fail = lambda *_: self._later(self._unreachable, sys.exception())
        client.on_disconnect = lambda *_: self._later(self._disconnected)
        client.on_publish = lambda _client, _data, number, *_: self._later(self._acknowledged, number)
        client.on_message = lambda _client, _data, message: self._later(self._found, message)
        client.connect_async(broker.host, broker.port, _KEEP_ALIVE_S)
        client.loop_start()

    def _later(self, action: Callable[..., None], *arguments: Any) -> None:
        self._work.put(partial(action, *arguments))

    def _answered(self, reason: ReasonCode) -> None:
        if reason.is_failure:
            self._trouble(
                f"refuses the gateway ({reason}). Check the user in --mqtt, and {PASSWORD_VARIABLE}."
            )
            return
        text = f"Publishing to the broker at {self._broker}."
        was_away = "broker" in self._notices.troubles
        self._notices.mended("broker", text) if was_away else self._notices.say(text)
        self._ready_at = time.monotonic() + _SUBSCRIBERS_S * was_away
        self._retained, self._announced = {}, False  # a broker that restarted may have forgotten all
        self._client.subscribe(self._topics.any_availability)

    def _unreachable(self, error: BaseException | None) -> None:
        if isinstance(error, ssl.SSLCertVerificationError):
            self._trouble(
                f"is not trusted ({error.verify_message}). Check its name in --mqtt, and --mqtt-ca."
            )
        else:
            cause = getattr(error, "strerror", None) or error
            self._trouble(f"cannot be reached ({cause}). Check that it runs, and its address in --mqtt.")

    def _disconnected(self) -> None:
        if self._ready_at is not None:
            self._trouble("has gone away.")
        elif "broker" not in self._notices.troubles:
            self._trouble("hangs up. Check whether that port wants mqtt:// or mqtts://.")
        self._ready_at = None

    def _trouble(self, text: str) -> None:
        self._notices.trouble("broker", f"The broker at {self._broker} {text} Results wait for it.")

    def _acknowledged(self, number: int) -> None:
        if number in self._in_flight:
            key, payload = self._in_flight.pop(number)
            if self._outbox.waiting.get(key) == payload:
                self._outbox.remove(key)

    def _found(self, message: MQTTMessage) -> None:
        self._known.add(message.topic)

    def begin(
        self, design: Design, sensed: str | None, names: Sequence[Iterable[str]], afresh: str | None = None
    ) -> None:
        """From here on, results are of this design. `names` are the quantities known of each node so far."""
        self._design, self._sensed, self._configs = design, sensed, {}
        self._series = design.id + (afresh or "")
        for node, quantities in zip(design.network.ids, names, strict=True):
            self.discover(node, quantities)

    def discover(self, node: str, names: Iterable[str]) -> None:
        for name in names:
            if (node, name) not in self._configs and not is_unsettled(name):
                self._configs[node, name] = self._topics.discovery(node, name, self._sensed)
                self._announced = False

    def take(self, result: Result) -> None:
        assert self._design is not None
        node = self._design.network.ids[result.node]
        self.discover(node, result.values)
        self._outbox.put((self._series, result.epoch, self._topics.state(node)), state_payload(result))

    def step(self, states: Sequence[NodeState], hold: bool) -> None:
        """Saves what waits and sends what it can. With `hold` it sends no result: older ones are to come."""
        for _ in range(self._work.qsize()):
            self._work.get()()
        self._outbox.save()
        if hold:
            self._in_order = False
        elif self._ready_at is not None and time.monotonic() >= self._ready_at:
            if not self._announced:
                self._announced = True
                for topic, config in self._configs.values():
                    self._retain(topic, config)
            if self._send_results():
                self._send_present(states)

    def _send_results(self) -> bool:
        """Returns whether all that wait are on their way."""
        if not self._in_order:
            self._outbox.sort()
            self._in_order = True
        sent = set(self._in_flight.values())
        for key, payload in list(islice(self._outbox.waiting.items(), _MOST_IN_FLIGHT)):
            if (key, payload) not in sent:
                self._in_flight[self._client.publish(key[2], payload, qos=1, retain=True).mid] = key, payload
                self._retained[key[2]] = payload
        return len(self._outbox.waiting) <= _MOST_IN_FLIGHT

    def _send_present(self, states: Sequence[NodeState]) -> None:
        """Only behind the backlog, so that Home Assistant takes no old value for the present one."""
        topics, available = self._topics, dict.fromkeys(self._known, False)  # some have left the design
        for node, state in zip(self._design.network.ids if self._design else (), states, strict=True):
            available[topics.availability(node)] = state.current
            if state.result and state.current:  # a late result or a new broker leaves another state retained
                self._retain(topics.state(node), state_payload(state.result))
        for topic, online in (available | {topics.status: True}).items():
            self._retain(topic, ONLINE if online else OFFLINE)

    def _retain(self, topic: str, payload: str) -> None:
        if self._retained.get(topic) != payload:
            self._retained[topic] = payload
            self._client.publish(topic, payload, qos=1, retain=True)

    def close(self) -> None:
        if self._client.is_connected():
            with suppress(RuntimeError):  # it has gone meanwhile, and so sends the will
                self._client.publish(self._topics.status, OFFLINE, qos=1, retain=True).wait_for_publish(
                    _PARTING_S
                )
        self.step((), hold=True)
        self._client.disconnect()
        self._client.loop_stop()
