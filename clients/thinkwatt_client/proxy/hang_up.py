"""Noticing that a caller has gone while its request waits."""

import asyncio
import inspect
from collections.abc import Coroutine
from typing import Any

from fastapi import Request


def hang_up() -> Coroutine[Any, Any, None]:
    """LiteLLM watches the connection only once a model is called, and gives its hooks no handle on it.

    So the request is taken from the frames of the route that is awaiting the hook.
    """
    frame = inspect.currentframe()
    while frame and not isinstance(frame.f_locals.get("request"), Request):
        frame = frame.f_back
    return _disconnection(frame.f_locals["request"] if frame else None)


async def _disconnection(request: Request | None) -> None:
    if request is None:
        await asyncio.Event().wait()
    else:
        while (await request.receive())["type"] != "http.disconnect":
            pass
