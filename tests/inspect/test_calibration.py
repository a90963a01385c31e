"""The whole way of docs/logs.md, with its own script: questions, Inspect AI, calibrate and serve."""

import json
import os
import re
import subprocess
import sys
import textwrap
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.support.parts import ROOT, missing
from tests.support.service import Service

pytestmark = pytest.mark.gateway

INSPECT = ROOT / ".venv-inspect" / "bin"
THINKING_NEEDED = {"small": 3500, "large": 900}
SITE = "".join(
    f'[[models]]\nname = "{name}"\nengine = "vllm"\njoules_per_token = {joules}\nseconds_per_token = 0.01\n'
    for name, joules in (("small", 1), ("large", 9))
)


class Engine(BaseHTTPRequestHandler):
    """Adds correctly if its budget lets it finish thinking."""

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["content-length"])))
        terms = [int(each) for each in re.findall(r"\d+", request["messages"][-1]["content"])]
        needed, budget = THINKING_NEEDED[request["model"]] + terms[0], request["thinking_token_budget"]
        message = {"role": "assistant", "content": str(sum(terms)) if needed <= budget else "I do not know"}
        tokens = min(needed, budget) + 5
        answer = {
            "id": "answer",
            "model": request["model"],
            "choices": [{"index": 0, "finish_reason": "stop", "message": message}],
            "usage": {"prompt_tokens": 9, "completion_tokens": tokens, "total_tokens": tokens + 9},
        }
        self.send_response(200)
        self.send_header("content-type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())


@pytest.fixture
def engine_url():
    with ThreadingHTTPServer(("127.0.0.1", 0), Engine) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/v1"
        server.shutdown()


def test_questions_run_by_inspect_ai_give_a_site_that_routes_a_prompt(tmp_path, engine_url):
    if not (INSPECT / "inspect").exists():
        missing("Inspect AI's environment is not set up; run make test-gateway")

    def run(*command):
        env = os.environ | {
            "LOCAL_API_KEY": "none",
            "INSPECT_DISPLAY": "none",
            "XDG_DATA_HOME": str(tmp_path),
        }
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stdout + done.stderr

    (script,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "logs.md").read_text("utf-8"), re.DOTALL)
    (tmp_path / "run_questions.py").write_text(textwrap.dedent(script))
    questions = ({"input": f"What is {n} + {2 * n}?", "target": str(3 * n)} for n in range(1, 41))
    (tmp_path / "questions.jsonl").write_text("\n".join(map(json.dumps, questions)))
    (tmp_path / "site.toml").write_text(SITE)
    for model in THINKING_NEEDED:
        run(INSPECT / "python", "run_questions.py", engine_url, model)
    run(INSPECT / "inspect", "log", "convert", "logs", "--to", "json", "--output-dir", "as-json")
    for logs, out in (("as-json", "from-json.toml"), ("logs", "site.toml")):
        run(
            sys.executable,
            "-m",
            "thinkwatt",
            "calibrate",
            "--outcomes",
            logs,
            "--config",
            "site.toml",
            "--out",
            out,
        )
    site = (tmp_path / "site.toml").read_text()
    assert site.partition("[site]")[0] == (tmp_path / "from-json.toml").read_text().partition("[site]")[0]

    with Service(tmp_path, site) as service:
        task = {"prompt": "What is 8 + 13?", "tolerance": 0.1}
        relaxed, urgent = (service.post("/v1/dispatch", task | {"deadline_s": each}) for each in (300, 30))
    assert (relaxed["task_class"], relaxed["model"], urgent["model"]) == ("sums", "small", "large")
    assert 3500 < relaxed["request_params"]["thinking_token_budget"] <= 4000
    # Forty questions, however often they were asked.
    assert relaxed["success_probability"] <= 0.1 ** (1 / 40)
