"""What the client's and the gateway's tests share."""

import asyncio
import json
import os
import signal
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from thinkwatt_client import AsyncClient

# Tasks wait here only for the one place, so no test depends on how a policy reads the supply.
# A run takes a tenth of a second, plus a second for each token of its prompt.
ONE_AT_A_TIME = """
[site]
policy = "myopic"
slot_s = 0.1
start_margin = 0
start_margin_s = 0.4
release_interval_s = 0.1
learn = false

[[models]]
name = "only"
engine = "vllm"
parameters = 1e9
joules_per_token = 0.5
seconds_per_token = 1e-6
seconds_per_prompt_token = 1
max_concurrent = 1
"""


def decision_json(**fields):
    return {
        "id": "t",
        "model": "m",
        "token_budget": 100,
        "thinking_time_s": 1.0,
        "tau_slots": 1,
        "energy_j": 2.0,
        "success_probability": 0.9,
        "state": "released",
        "arrived_at": 1000.0,
        "start_by": 1000.0,
        "started_at": 1000.0,
        "request_params": {"max_tokens": 100},
    } | fields


@contextmanager
def frozen(service):
    service.process.send_signal(signal.SIGSTOP)
    os.waitpid(service.process.pid, os.WUNTRACED)
    try:
        yield
    finally:
        service.process.send_signal(signal.SIGCONT)


class Blocking:
    """An AsyncClient behind Client's interface, so that each test runs on both."""

    def __init__(self, *args, **options):
        self._client, self._runner = AsyncClient(*args, **options), asyncio.Runner()

    def __getattr__(self, name):
        return lambda *args, **options: self._runner.run(getattr(self._client, name)(*args, **options))

    def close(self):
        self.aclose()
        self._runner.close()

    @contextmanager
    def run(self, **task):
        manager = self._client.run(**task)
        run = self._runner.run(manager.__aenter__())
        try:
            yield run
        except BaseException as error:
            if not self._runner.run(manager.__aexit__(type(error), error, error.__traceback__)):
                raise
        else:
            self._runner.run(manager.__aexit__(None, None, None))

    def releases(self, *args, **options):
        pages = self._client.releases(*args, **options)

        async def following():
            return await anext(pages)

        while True:
            yield self._runner.run(following())


@contextmanager
def stand_in(answer):
    """A server on loopback. `answer(path, body)` gives a status and JSON, or a list of streamed events."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["content-length"])))
            server.seen.append(body)
            server.last_headers = str(self.headers)
            status, reply = answer(self.path, body)
            streamed = isinstance(reply, list)
            self.send_response(status)
            self.send_header("content-type", "text/event-stream" if streamed else "application/json")
            self.end_headers()
            text = (
                "".join(f"data: {json.dumps(each)}\n\n" for each in reply) if streamed else json.dumps(reply)
            )
            with suppress(ConnectionError):
                self.wfile.write(text.encode())

        def do_GET(self):
            """A health check passes, and there is nothing else to get."""
            self.send_response(200 if self.path.endswith(("/health", "/v1/models")) else 404)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.seen, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
