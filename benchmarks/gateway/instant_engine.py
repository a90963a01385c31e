"""An engine that answers every chat completion at once: python -m benchmarks.gateway.instant_engine PORT."""

import json
import sys
from typing import Any

import uvicorn

_CHOICE = {"index": 0, "message": {"role": "assistant", "content": "Blue."}, "finish_reason": "stop"}
_USAGE = {"prompt_tokens": 250, "completion_tokens": 100, "total_tokens": 350}
_REPLY = json.dumps({"id": "c", "created": 1, "model": "m", "choices": [_CHOICE], "usage": _USAGE}).encode()


async def app(scope: Any, receive: Any, send: Any) -> None:
    while (await receive()).get("more_body"):
        pass
    await send(
        {"type": "http.response.start", "status": 200, "headers": [(b"content-type", b"application/json")]}
    )
    await send({"type": "http.response.body", "body": _REPLY})


if __name__ == "__main__":
    uvicorn.run(app, port=int(sys.argv[1]), lifespan="off", access_log=False, timeout_keep_alive=600)
