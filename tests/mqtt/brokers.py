"""Debian's mosquitto on loopback, a subscriber, and Eclipse Tahu's Sparkplug codec."""

import getpass
import json
import os
import shutil
import signal
import socket
import subprocess
import threading
from pathlib import Path

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.rig import PATIENCE_S, until

MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
DECODER = Path(__file__).parent / "decoder"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def findings(gateway):
    return {finding["kind"]: finding for finding in gateway.status()["findings"] if finding["subject"] == "mqtt"}


class Mosquitto:
    """Anybody may connect to `port`. It keeps its retained messages when it is stopped, but not when it is killed."""

    def __init__(self, folder):
        if not MOSQUITTO:
            pytest.skip("install mosquitto")
        self._folder = folder
        self.port = free_port()
        self.listeners = ""  # further listeners
        self.process = None
        self._subscribers = []

    @property
    def table(self):
        return f'[mqtt]\nbroker = "mqtt://127.0.0.1:{self.port}"\n'

    def start(self):
        config = self._folder / "mosquitto.conf"
        config.write_text(
            f"per_listener_settings true\nuser {getpass.getuser()}\nmax_queued_messages 10000000\n"
            f"persistence true\npersistence_location {self._folder}/\n"
            f"{self.listeners}\nlistener {self.port} 127.0.0.1\nallow_anonymous true\n"
        )
        with open(self._folder / "mosquitto.log", "ab") as log:
            self.process = subprocess.Popen([MOSQUITTO, "-c", config], stdout=log, stderr=log)
        until(self._is_listening, lambda: (self._folder / "mosquitto.log").read_text())

    def _is_listening(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        self.process.wait(PATIENCE_S)

    def subscriber(self):
        self._subscribers.append(Subscriber(self.port))
        return self._subscribers[-1]

    def retained(self):
        """Returns what a new subscriber gets."""
        subscriber = self.subscriber()
        subscriber.publish("end", b"end")
        until(lambda: "end" in subscriber.latest, "the retained messages")
        subscriber.close()
        return {topic: payload for topic, payload in subscriber.latest.items() if topic != "end"}

    def close(self):
        if self.process:
            self.stop(signal.SIGKILL)
        for subscriber in self._subscribers:
            subscriber.close()


class Subscriber:
    """Hears every topic."""

    def __init__(self, port):
        self.messages = []
        self.latest = {}
        subscribed = threading.Event()
        self._client = Client(CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        self._client.on_message = self._on_message
        self._client.on_subscribe = lambda *_: subscribed.set()
        self._client.connect("127.0.0.1", port)
        self._client.subscribe("#")
        self._client.loop_start()
        assert subscribed.wait(PATIENCE_S)

    def _on_message(self, client, userdata, message):
        self.messages.append((message.topic, bytes(message.payload)))
        self.latest[message.topic] = bytes(message.payload)

    def publish(self, topic, payload, retain=False):
        self._client.publish(topic, payload, retain=retain)

    def wait_for(self, topic, payload=None, **members):
        """Waits until the topic's latest message is this payload, or is JSON with these members."""

        def matches():
            latest = self.latest.get(topic)
            return (
                latest == payload if payload is not None else latest and json.loads(latest).items() >= members.items()
            )

        until(matches, lambda: f"{topic} to be {payload or members}, not {self.latest.get(topic)}")

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()


class SparkplugCodec:
    def __init__(self):
        if not shutil.which("node") or not (DECODER / "node_modules").exists():
            pytest.skip("install nodejs and npm, and run `npm ci --prefix tests/mqtt/decoder`")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._node = subprocess.Popen(["node", DECODER / "codec.js"], text=True, **pipes)

    def _translate(self, line):
        print(line, file=self._node.stdin, flush=True)
        return self._node.stdout.readline()

    def decode(self, payload):
        return json.loads(self._translate(payload.hex()))

    def encode(self, payload):
        return bytes.fromhex(self._translate(json.dumps(payload)))

    def close(self):
        self._node.communicate()
