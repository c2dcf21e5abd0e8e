import getpass
import json
import os
import shutil
import socket
import subprocess
from contextlib import ExitStack, suppress

import pytest
from paho.mqtt.client import CallbackAPIVersion, Client

from fieldmesh.live import publisher
from support.boards import wait_for


class Mosquitto:
    """A broker of our own on loopback, which keeps sessions across its restarts."""

    def __init__(self, program, folder):
        self._program, self._folder, self._process, self.clients = program, folder, None, []
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.url = f"mqtt://127.0.0.1:{self.port}"

    def start(self, settings="allow_anonymous true"):
        config = self._folder / "mosquitto.conf"
        config.write_text(
            f"user {getpass.getuser()}\npersistence true\npersistence_location {self._folder}/\n"
            f"max_queued_messages 0\nlistener {self.port} 127.0.0.1\n{settings}\n"
        )
        self._process = subprocess.Popen([self._program, "-c", config], stderr=subprocess.DEVNULL)
        wait_for(self._listens)

    def _listens(self):
        assert self._process.poll() is None
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True

    def stop(self):
        if self._process:
            self._process.terminate()
            self._process.wait()

    def subscribe(self):
        """A list that fills with (topic, payload)."""
        heard, ready = [], []
        client = Client(CallbackAPIVersion.VERSION2, f"reader{len(self.clients)}", clean_session=False)
        client.on_message = lambda _c, _d, message: heard.append((message.topic, message.payload.decode()))
        client.on_subscribe = lambda *_: ready.append(True)
        client.reconnect_delay_set(1, 1)
        client.connect("127.0.0.1", self.port)
        client.subscribe("#", qos=1)
        client.loop_start()
        self.clients.append(client)
        wait_for(lambda: ready)
        return heard

    @staticmethod
    def states(heard):
        """By (epoch, node)."""
        found = [
            (topic.split("/")[2], json.loads(text)) for topic, text in heard[:] if topic.endswith("/state")
        ]
        return {(state["epoch"], node): state for node, state in found}


@pytest.fixture
def mosquitto(program, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", os.environ["PATH"] + os.pathsep + "/usr/sbin")
    monkeypatch.setattr(publisher, "_SUBSCRIBERS_S", 0)
    monkeypatch.setattr(publisher, "_MOST_RETRY_S", 1)
    broker = Mosquitto(shutil.which(program("mosquitto")), tmp_path)
    with ExitStack() as stack:
        stack.callback(broker.stop)
        yield broker
        for client in broker.clients:
            client.disconnect()
            client.loop_stop()
