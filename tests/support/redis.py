"""A real redis-server on loopback."""

import shutil
import signal
import socket
import subprocess
from urllib.parse import quote

import redis

from tests.support.parts import Server, free_port, program
from tests.support.service import eventually


class Redis(Server):
    """Use as a context manager. `start` may follow `kill`; `args` override the settings here."""

    def __init__(self, folder, *args, password=None):
        self.folder, self.port, self._password = folder, free_port(), password
        credentials = f":{quote(password, safe='')}@" if password else ""
        self.url = f"redis://{credentials}127.0.0.1:{self.port}"
        self.command = [program("redis-server"), "--bind", "127.0.0.1", "--port", str(self.port)]
        self.command += ["--dir", str(folder), "--save", "", "--appendonly", "yes", *args]
        self.command += ["--requirepass", password] if password else []
        self.process = None

    def __exit__(self, *_):
        self.kill()

    def start(self):
        self.folder.mkdir(parents=True, exist_ok=True)
        # SIGXFSZ stays ignored, so that a limit on file size looks to Redis like a full disk.
        self.process = subprocess.Popen(self.command, stdout=subprocess.DEVNULL, restore_signals=False)
        eventually(self._answers, 60, "redis-server to start")
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def wipe(self):
        """Kill it and remove all that it had persisted."""
        self.kill()
        shutil.rmtree(self.folder)

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def call(self, *command):
        with redis.Redis("127.0.0.1", self.port, password=self._password, protocol=2) as client:
            return client.execute_command(*command)

    def _answers(self):
        assert self.process.poll() is None, f"redis-server ended: {self.command}"
        try:
            # redis-py would back off for seconds from a port that is not open yet.
            socket.create_connection(("127.0.0.1", self.port)).close()
            return self.call("DBSIZE") >= 0
        except (OSError, redis.ConnectionError):
            return False
