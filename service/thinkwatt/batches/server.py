"""One process, from opening the state to shutting down."""

import asyncio
import gc
import logging
import signal
import socket
from contextlib import closing, suppress
from ipaddress import ip_address

from aiohttp import web

from thinkwatt.batches.api import create_app
from thinkwatt.batches.context import Context
from thinkwatt.batches.job import GRACE_S
from thinkwatt.batches.runner import Runner
from thinkwatt.batches.settings import Settings
from thinkwatt.batches.store import Store
from thinkwatt.batches.transport import new_session
from thinkwatt.errors import InputError, Unavailable
from thinkwatt_client import ClientError, Unauthorized

# A dispatcher that hangs must not keep this server from answering its probes.
_FIRST_ANSWER_S = 5.0

logger = logging.getLogger(__name__)


async def serve(settings: Settings) -> None:
    with _listener(settings) as listener, closing(Store(settings.state)) as store:
        async with new_session() as session:
            context = Context(settings, store, session)
            try:
                await asyncio.wait_for(context.site.refresh(), _FIRST_ANSWER_S)
            except Unauthorized as error:
                raise InputError(
                    f"the site wants a gateway key in THINKWATT_API_KEY: {error.detail}"
                ) from None
            except ClientError as error:
                context.site.failed(error)
            except TimeoutError:
                context.site.failed(TimeoutError(f"it gave no answer in {_FIRST_ANSWER_S:g} s"))
            await _run(Runner(context), listener)


async def _run(runner: Runner, listener: socket.socket) -> None:
    context, stop = runner.context, asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    http = web.AppRunner(create_app(runner), access_log=None, shutdown_timeout=GRACE_S / 2)
    await http.setup()
    gc.freeze()
    runner.resume()
    async with asyncio.TaskGroup() as group:
        loops = [
            context.site.watch(),
            context.site.follow(),
            context.site.reconcile(),
            context.books.run(),
            runner.plan(),
            runner.sweep(),
        ]
        tasks = [group.create_task(loop) for loop in loops]
        site = web.SockSite(http, listener)
        await site.start()
        logger.info("serving batches on %s/v1, state in %s", site.name, context.settings.state)
        await stop.wait()
        await http.cleanup()
        # What is left undone after this is taken up by the next start.
        with suppress(TimeoutError, Unavailable):
            async with asyncio.timeout(GRACE_S + 2.0):
                await runner.suspend()
                await context.books.catch_up()
                context.books.flush()
        for task in tasks:
            task.cancel()


def _listener(settings: Settings) -> socket.socket:
    host, port = settings.host, settings.port
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
        if not (ip_address(address[0]).is_loopback or settings.keys or settings.allow_no_keys):
            raise InputError(
                f"refusing to listen on {host} without API keys: set THINKWATT_BATCHES_KEYS, "
                "or pass --allow-no-keys if the network is trusted"
            )
        return socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot listen on {host}:{port}: {error}") from None
