"""An engine that answers every chat completion at once: python -m benchmarks.gateway.instant_engine PORT."""

import json
import sys
from typing import Any

import uvicorn

_CHOICE = {"index": 0, "message": {"role": "assistant", "content": "Blue."}, "finish_reason": "stop"}
_USAGE = {"prompt_tokens": 250, "completion_tokens": 100, "total_tokens": 350}
_HEAD: dict[str, object] = {"id": "c", "created": 1, "model": "m"}
_REPLY = json.dumps(_HEAD | {"choices": [_CHOICE], "usage": _USAGE}).encode()
_CHUNKS: list[Any] = [
    *({"choices": [{"index": 0, "delta": {"content": f" {number}"}}]} for number in range(100)),
    {"choices": [{"index": 0, "delta": {}, "finish_reason": "stop"}]},
    {"choices": [], "usage": _USAGE},
]
_STREAM = "".join(f"data: {json.dumps(_HEAD | each)}\n\n" for each in _CHUNKS).encode() + b"data: [DONE]\n\n"


async def app(scope: Any, receive: Any, send: Any) -> None:
    body = b""
    while (message := await receive()).get("more_body"):
        body += message["body"]
    streamed = json.loads(body + message["body"]).get("stream")
    kind, reply = (b"text/event-stream", _STREAM) if streamed else (b"application/json", _REPLY)
    await send({"type": "http.response.start", "status": 200, "headers": [(b"content-type", kind)]})
    await send({"type": "http.response.body", "body": reply})


if __name__ == "__main__":
    uvicorn.run(app, port=int(sys.argv[1]), lifespan="off", access_log=False, timeout_keep_alive=600)
