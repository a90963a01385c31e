"""A real `thinkwatt serve` process on loopback."""

import os
import signal
import subprocess
import sys
import time

import httpx
from prometheus_client.parser import text_string_to_metric_families

from tests.support.parts import Server, free_port


def eventually(check, timeout_s=30.0, what=None):
    """The first truthy result of `check`."""
    deadline = time.monotonic() + timeout_s
    while not (result := check()):
        assert time.monotonic() < deadline, f"timed out waiting for {what or check}"
        time.sleep(0.05)
    return result


def task(ease=1.9, **fields):
    return {"theta": {"ease": ease, "skills": 50}, "deadline_s": 60, "tolerance": 0.1, **fields}


class Service(Server):
    """Use as a context manager. `site` is the text of a site file; `start` may follow `stop` or `kill`."""

    def __init__(self, folder, site=None, clock="wall", state=None, args=(), env=None):
        folder.mkdir(parents=True, exist_ok=True)
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.http = httpx.Client(base_url=self.url, timeout=60, trust_env=False)
        self.state = str(state or folder / "state")
        self.site_path, self._log = folder / "site.toml", folder / "service.log"
        self.command = [sys.executable, "-m", "thinkwatt", "serve", "--port", str(self.port)]
        self.command += ["--state", self.state, "--clock", clock, *args]
        if site is not None:
            self.site_path.write_text(site)
            self.command += ["--config", str(self.site_path)]
        self.env = os.environ | (env or {})
        self.process = None

    def __exit__(self, *_):
        self.kill()
        self.http.close()

    def start(self):
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(self.command, stdout=log, stderr=log, env=self.env)
        eventually(self._answers, 90, "the service to start")
        return self

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(60)

    def kill(self):
        self.stop(signal.SIGKILL)

    def log(self):
        return self._log.read_text()

    def post(self, path, body, **options):
        """The JSON of an answer that must be 200."""
        return _ok(self.http.post(path, json=body, **options))

    def get(self, path, **params):
        return _ok(self.http.get(path, params=params))

    def metric(self, name, **labels):
        """The sum of the matching samples of thinkwatt_NAME, or None if there is none."""
        values = [
            sample.value
            for family in text_string_to_metric_families(self.http.get("/metrics").text)
            for sample in family.samples
            if sample.name == f"thinkwatt_{name}" and labels.items() <= sample.labels.items()
        ]
        return sum(values) if values else None

    def _answers(self):
        assert self.process.poll() is None, self.log()
        try:
            return self.http.get("/healthz").is_success
        except httpx.TransportError:
            return False


def _ok(response):
    assert response.status_code == 200, response.text
    return response.json()
