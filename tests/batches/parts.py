"""A real `thinkwatt batches` process, a stand-in engine, and the sites that the tests use."""

import json
import sys
import threading
import time
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import openai
from openai.types import Batch

from tests.batches.forked import Forked
from tests.support.service import Service, eventually
from thinkwatt.batches.store import Store

CHAT = "/v1/chat/completions"
ENDED = ("completed", "failed", "expired", "cancelled")


def site_file(policy="myopic", more="", model=""):
    """A line of 7 prompt tokens and 5 generated ones takes 7 × 0.5 + 5 × 2 = 13.5 J on `small`."""
    return f"""
[site]
policy = "{policy}"
battery_capacity_j = 0
release_interval_s = 0.1
learn = false

[[models]]
name = "small"
engine = "vllm"
joules_per_token = 2
joules_per_prompt_token = 0.5
seconds_per_token = 0.001
{model}

[[models]]
name = "slow"
engine = "vllm"
joules_per_token = 20
seconds_per_token = 0.1

[[task_classes]]
name = "quiz"

[[task_classes.curves]]
model = "small"
samples = 10000
budgets = [100, 400]
success = [0.8, 0.95]
expected_tokens = [100, 300]
{more}
"""


def shine(site, power_w):
    site.post("/v1/harvest", {"source": "roof", "at": time.time(), "power_w": power_w})


def request(custom_id, text=None, **body):
    messages = [{"role": "user", "content": text or custom_id}]
    body = {"model": "small", "messages": messages, "max_tokens": 20} | body
    return {"custom_id": custom_id, "method": "POST", "url": CHAT, "body": body}


def requests(count, prefix="r", **body):
    return [request(f"{prefix}{number}", **body) for number in range(count)]


def jsonl(lines):
    return "".join(json.dumps(line) + "\n" for line in lines).encode()


class Process(Service):
    def start(self):
        self.process = Forked(self.command, self.env, self._log)
        eventually(self._answers, 90, "the process to start")
        return self


class Site(Process):
    """The dispatcher."""


class Batches(Process):
    """`sdk` is OpenAI's own client, made to check every answer against its types."""

    def __init__(self, folder, site_url, upstream=None, args=(), env=None):
        super().__init__(folder, env=env)
        self.command = [sys.executable, "-m", "thinkwatt", "batches", "--url", site_url, *args]
        self.command += ["--port", str(self.port), "--state", self.state]
        self.command += ["--upstream", upstream] if upstream else []
        self.sdk = self.client("none")

    def __exit__(self, *_):
        super().__exit__()
        self.sdk.close()
        assert "Traceback" not in self.log(), self.log()

    def client(self, key):
        return openai.OpenAI(
            base_url=f"{self.url}/v1",
            api_key=key,
            max_retries=0,
            http_client=openai.DefaultHttpxClient(trust_env=False),
            _strict_response_validation=True,
        )

    def submit(self, lines, endpoint=CHAT, window="24h", **options):
        file = self.sdk.files.create(
            file=lines if isinstance(lines, bytes) else jsonl(lines), purpose="batch"
        )
        return self.sdk.batches.create(
            input_file_id=file.id, endpoint=endpoint, completion_window=window, **options
        )

    def when(self, batch, check, timeout_s=60):
        def look():
            found = Batch.model_validate(self.get(f"/v1/batches/{batch.id}"), strict=True)
            return found if check(found) else None

        return eventually(look, timeout_s, "the batch")

    def ended(self, batch, timeout_s=60):
        return self.when(batch, lambda found: found.status in ENDED, timeout_s)

    def waiting(self, batch, reason):
        return self.when(batch, lambda found: found.thinkwatt["waiting_for"] == reason)

    def run(self, lines, **options):
        return self.ended(self.submit(lines, **options))

    def lines(self, file_id):
        if file_id is None:
            return []
        content = self.sdk.files.content(file_id).content
        assert len(content) == self.sdk.files.retrieve(file_id).bytes
        return [json.loads(line) for line in content.splitlines()]

    def age(self, left_s):
        """While the process is stopped, move its open batches to that long before their windows end."""
        with closing(Store(Path(self.state))) as store:
            for batch in store.open_batches():
                shift_s = batch.expires_at - int(time.time() + left_s)
                batch.created_at, batch.expires_at = batch.created_at - shift_s, batch.expires_at - shift_s
                store.save_batch(batch)


def ids(lines):
    return [line["custom_id"] for line in lines]


def text_of(body):
    return body["messages"][0]["content"] if "messages" in body else body.get("prompt") or body["input"]


def answer(path, body):
    head = {"id": "a", "created": 1, "model": body["model"]}
    usage = {"prompt_tokens": 7, "completion_tokens": 5, "total_tokens": 12}
    if path.endswith("/embeddings"):
        data = [{"object": "embedding", "index": 0, "embedding": [0.5, 0.25]}]
        return head | {"object": "list", "data": data, "usage": {"prompt_tokens": 7, "total_tokens": 7}}
    if path.endswith("/responses"):
        usage = {"input_tokens": 7, "output_tokens": 5, "total_tokens": 12}
        return head | {
            "object": "response",
            "created_at": 1,
            "status": "completed",
            "output": [],
            "usage": usage,
        }
    choice = {"index": 0, "finish_reason": "stop"}
    if path.endswith("/chat/completions"):
        choice["message"] = {"role": "assistant", "content": text_of(body)}
        return head | {"object": "chat.completion", "choices": [choice], "usage": usage}
    return head | {"object": "text_completion", "choices": [choice | {"text": text_of(body)}], "usage": usage}


class _Handler(BaseHTTPRequestHandler):
    protocol_version, wbufsize = "HTTP/1.1", -1

    def do_GET(self):
        self._reply(200 if self.path == "/health" else 404, b"{}")

    def do_POST(self):
        engine, content = self.server, self.rfile.read(size := int(self.headers["content-length"]))
        if len(content) < size:
            return
        body = json.loads(content)
        with engine.lock:
            engine.seen.append((self.path, body, self.headers))
            engine.running += 1
            engine.most_running = max(engine.most_running, engine.running)
        special = engine.behave(text_of(body))
        with engine.lock:
            engine.running -= 1
        self._reply(*(special or (200, json.dumps(answer(self.path, body), indent=1).encode())))

    def _reply(self, status, content, headers=()):
        self.send_response(status)
        for name, value in [("content-length", str(len(content))), *headers]:
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


class Engine(ThreadingHTTPServer):
    """`behave(text)` may take its time, and may give a status, content and headers in place of the answer."""

    request_queue_size = 256

    def __init__(self, port=0):
        super().__init__(("127.0.0.1", port), _Handler)
        self.url, self.lock = f"http://127.0.0.1:{self.server_port}", threading.Lock()
        self.reset()

    def reset(self):
        self.seen, self.running, self.most_running, self.behave = [], 0, 0, lambda text: None

    def texts(self):
        return [text_of(body) for _, body, _ in self.seen]

    def handle_error(self, *_):
        """A caller that was killed breaks its connections."""


@contextmanager
def serving_engine(port=0):
    with Engine(port) as engine:
        threading.Thread(target=engine.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield engine
        finally:
            engine.shutdown()
