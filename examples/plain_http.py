"""What any gateway does with thinkwatt, in plain HTTP and the standard library.

python examples/plain_http.py THINKWATT_URL ENGINE_URL "Why is the sky blue?" [DEADLINE_S]

The engine speaks OpenAI's chat completions. Set THINKWATT_API_KEY if the site has keys.
"""

import json
import os
import sys
import time
import uuid
from typing import Any
from urllib.error import HTTPError
from urllib.request import Request, urlopen


def call(method: str, url: str, body: object = None, timeout_s: float = 2.0, key: str | None = None) -> Any:
    headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {key}"} if key else {})
    request = Request(url, None if body is None else json.dumps(body).encode(), headers, method=method)
    with urlopen(request, timeout=timeout_s) as response:
        return json.load(response)


def answer(site: str, engine: str, prompt: str, deadline_s: float) -> str:
    key, task_id = os.environ.get("THINKWATT_API_KEY"), uuid.uuid4().hex
    task_url = f"{site}/v1/tasks/{task_id}"

    # 1. Dispatch. The prompt stays here; only its size is sent.
    task = {
        "id": task_id,
        "theta": {"ease": 1.9, "skills": 50},
        "deadline_s": deadline_s,
        "tolerance": 0.1,
        "prompt_tokens": len(prompt) // 4,
        "defer": True,
    }
    sent_at = time.monotonic()
    decision = call("POST", f"{site}/v1/dispatch", task, key=key)

    # 2. Wait for the release, but never past start_by, which is timed on this machine's clock.
    start_by = sent_at + decision["start_by"] - decision["arrived_at"]
    while decision["state"] == "waiting" and (left_s := start_by - time.monotonic()) > 0:
        try:
            decision = call("GET", f"{task_url}?wait_s=30", timeout_s=min(left_s, 35), key=key)
        except OSError:
            time.sleep(max(min(start_by - time.monotonic(), 1), 0))
    if decision["state"] in ("cancelled", "settled"):
        sys.exit(f"the task was {decision['state']} elsewhere")

    # 3. Run it, with the decision's model and parameters, on its server if it names one.
    engine = (decision["server_url"] or engine).rstrip("/").removesuffix("/v1")
    request = {"model": decision["model"], "messages": [{"role": "user", "content": prompt}]}
    started_at, report = time.monotonic(), None
    try:
        reply = call(
            "POST", f"{engine}/v1/chat/completions", request | decision["request_params"], deadline_s
        )
        report = {
            "tokens": reply["usage"]["completion_tokens"],
            "prompt_tokens": reply["usage"].get("prompt_tokens"),
            "duration_s": time.monotonic() - started_at,
        }
        return str(reply["choices"][0]["message"]["content"])
    finally:
        # 4. Settle, or cancel if it failed. An answer is not lost for want of either.
        try:
            if report:
                call("POST", f"{task_url}/settle", report, key=key)
            else:
                call("DELETE", task_url, key=key)
        except OSError as error:
            print(f"task {task_id} keeps its estimate: {error}", file=sys.stderr)


if __name__ == "__main__":
    if len(sys.argv) not in (4, 5):
        sys.exit(__doc__)
    try:
        print(answer(sys.argv[1], sys.argv[2], sys.argv[3], float(sys.argv[4]) if sys.argv[4:] else 60.0))
    except HTTPError as error:
        sys.exit(f"{error.url}: {error.read().decode()}")
    except OSError as error:
        sys.exit(f"no answer: {error}")
