"""A real Mosquitto on loopback."""

import getpass
import json
import socket
import subprocess
from contextlib import contextmanager

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.publish import single

from tests.support.parts import Server, free_port, program
from tests.support.service import eventually


class Mosquitto(Server):
    """Use as a context manager; `start` may follow `stop`.

    `secured` is (username, password, certificate, key), and adds a listener that demands them.
    """

    def __init__(self, folder, secured=None):
        folder.mkdir(parents=True, exist_ok=True)
        self.port, tls_port = free_port(), free_port()
        self.url, self.tls_url = f"mqtt://127.0.0.1:{self.port}", f"mqtts://127.0.0.1:{tls_port}"
        lines = ["per_listener_settings true", f"user {getpass.getuser()}", "log_type subscribe"]
        lines += ["log_type error", f"listener {self.port} 127.0.0.1", "allow_anonymous true"]
        if secured:
            username, password, certificate, key = secured
            passwords = folder / "passwords"
            subprocess.run(
                [program("mosquitto_passwd"), "-b", "-c", passwords, username, password], check=True
            )
            lines += [f"listener {tls_port} 127.0.0.1", f"password_file {passwords}"]
            lines += [f"certfile {certificate}", f"keyfile {key}"]
        self._config, self._log = folder / "mosquitto.conf", folder / "mosquitto.log"
        self._config.write_text("\n".join(lines) + "\n")
        self._program = program("mosquitto")

    def __exit__(self, *_):
        self.stop()

    def start(self):
        with self._log.open("wb") as log:
            self.process = subprocess.Popen([self._program, "-c", self._config], stdout=log, stderr=log)
        eventually(self._listens, what="Mosquitto to start")
        return self

    def stop(self):
        self.process.kill()
        self.process.wait(60)

    def await_subscribers(self, topic, count=1):
        """Counted since the latest start."""
        eventually(lambda: self._log.read_text().count(f" {topic}\n") >= count, what=f"a client on {topic}")

    def publish(self, topic, payload, retain=False):
        text = payload if isinstance(payload, str) else json.dumps(payload)
        single(topic, text, qos=1, retain=retain, hostname="127.0.0.1", port=self.port)

    @contextmanager
    def answering(self, topic, answer):
        """Plays a device that calls `answer(payload)` for each message on `topic`, and publishes its dict."""

        def on_message(client, _, message):
            for each, payload in answer(message.payload).items():
                client.publish(each, json.dumps(payload))

        client = Client(CallbackAPIVersion.VERSION2)
        client.on_message = on_message
        client.connect("127.0.0.1", self.port)
        client.subscribe(topic)
        client.loop_start()
        try:
            self.await_subscribers(topic)
            yield
        finally:
            client.disconnect()
            client.loop_stop()

    def _listens(self):
        assert self.process.poll() is None, self._log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0
