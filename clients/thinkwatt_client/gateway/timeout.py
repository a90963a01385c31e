"""A time-out that does not blame the site for a gateway's own delays."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

# More turns of the event loop than a call on a new connection takes.
_STEPS = 20


@asynccontextmanager
async def fair_timeout(seconds: float) -> AsyncIterator[None]:
    """As `asyncio.timeout`, but in steps, each of which starts only when the event loop gets to it.

    One turn of a saturated proxy's loop can take seconds, while the site's answer lies unread.
    """
    loop, step_s = asyncio.get_running_loop(), seconds / _STEPS
    timer: asyncio.TimerHandle

    def step(left: int) -> None:
        nonlocal timer
        if left:
            timer = loop.call_later(step_s, step, left - 1)
        else:
            timeout.reschedule(loop.time())

    async with asyncio.timeout(None) as timeout:
        timer = loop.call_later(step_s, step, _STEPS - 1)
        try:
            yield
        finally:
            timer.cancel()
