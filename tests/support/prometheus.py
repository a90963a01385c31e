"""A real Prometheus on loopback, and something for it to scrape."""

import ssl
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import yaml

from tests.support.parts import Server, free_port, program
from tests.support.service import eventually


def scraping(*ports, interval="1s", job="meters"):
    targets = [f"127.0.0.1:{port}" for port in ports]
    return {
        "global": {"scrape_interval": interval},
        "scrape_configs": [{"job_name": job, "static_configs": [{"targets": targets}]}],
    }


class Prometheus(Server):
    """Use as a context manager. `config` and `web` are its two files; `start` may follow `stop`."""

    def __init__(self, folder, config, web=None, auth=None):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        (folder / "web.yml").write_text(yaml.safe_dump(web or {}))
        port, tls = free_port(), (web or {}).get("tls_server_config")
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{port}"
        trust = ssl.create_default_context(cafile=tls and tls["cert_file"])
        self.http = httpx.Client(base_url=self.url, auth=auth, verify=trust, timeout=30, trust_env=False)
        self._log = folder / "prometheus.log"
        self._command = [
            program("prometheus"),
            f"--config.file={folder / 'prometheus.yml'}",
            f"--web.config.file={folder / 'web.yml'}",
            f"--storage.tsdb.path={folder / 'data'}",
            f"--web.listen-address=127.0.0.1:{port}",
            "--scrape.discovery-reload-interval=200ms",
        ]

    def __exit__(self, *_):
        self.stop()
        self.http.close()

    def start(self):
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log)
        eventually(self._ready, 60, "Prometheus to start")
        return self

    def stop(self):
        self.process.kill()
        self.process.wait(60)

    def query(self, expression, at=None):
        """Each series of the answer, as its labels and its value."""
        form = {"query": expression} | ({} if at is None else {"time": at})
        response = self.http.post("/api/v1/query", data=form)
        assert response.status_code == 200, f"{expression}: {response.text}"
        return [(each["metric"], float(each["value"][1])) for each in response.json()["data"]["result"]]

    def _ready(self):
        assert self.process.poll() is None, self._log.read_text()
        try:
            return self.http.get("/-/ready").is_success
        except httpx.TransportError:
            return False


class VictoriaMetrics(Prometheus):
    """With its default flags. `push` takes samples in Prometheus's text format, with times in ms."""

    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        self.http = httpx.Client(base_url=self.url, timeout=30, trust_env=False)
        self._log = folder / "victoria-metrics.log"
        self._command = [
            program("victoria-metrics"),
            f"-storageDataPath={folder / 'data'}",
            f"-httpListenAddr=127.0.0.1:{port}",
        ]

    def push(self, lines):
        self.http.post("/api/v1/import/prometheus", content="\n".join(lines)).raise_for_status()
        self.http.get("/internal/force_flush").raise_for_status()


class Exporter(ThreadingHTTPServer):
    """Answers every request with `status` and `text()`, and keeps the requests' headers."""

    def __init__(self, text):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.text, self.status, self.headers = text, 200, []
        self.port = self.server_address[1]

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A client that was killed mid-request is part of the tests."""


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.headers.append(self.headers)
        self.send_response(self.server.status)
        self.send_header("Content-Type", "text/plain; version=0.0.4")
        self.end_headers()
        self.wfile.write(self.server.text().encode())

    do_POST = do_GET

    def log_message(self, *_):
        pass
