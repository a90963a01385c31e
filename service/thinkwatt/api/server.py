"""One process, from opening the state to shutting down."""

import asyncio
import gc
import logging
import signal
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path

import uvicorn

from thinkwatt.api.app import create_app
from thinkwatt.api.keys import Keys
from thinkwatt.api.overload import BoundedProtocol, allow_connections
from thinkwatt.api.reload import Reloader
from thinkwatt.api.replicas import compare_site_files
from thinkwatt.api.runtime import Runtime
from thinkwatt.api.signals.collect import collect_signals
from thinkwatt.api.telemetry.collect import collect
from thinkwatt.config.classifier import classifier_for
from thinkwatt.config.load import load_site_file
from thinkwatt.errors import InputError
from thinkwatt.store.journal import Journal
from thinkwatt.store.open import open_log

_GRACE_S = 5
_BACKLOG = 4096

logger = logging.getLogger("thinkwatt")


@dataclass(frozen=True, slots=True)
class ServeOptions:
    config: Path | None
    host: str
    port: int
    state: str
    replay_clock: bool = False
    allow_no_keys: bool = False
    fsync: bool = False
    trust_clock: bool = False


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """uvicorn's own handling raises the signal again, which would skip the closing snapshot."""
        yield


def tune_garbage_collector() -> None:
    # What start-up made lives for ever, and each full collection would otherwise stall requests on it.
    gc.freeze()
    # By default it would run every 700 objects, and so walk those of the requests in hand again and again.
    gc.set_threshold(20_000)


async def serve(options: ServeOptions) -> None:
    reloader = Reloader(options.config) if options.config else None
    file = load_site_file(options.config)
    classifier = classifier_for(file, options.config)
    family, address, loopback = _resolve(options.host, options.port)
    needs_keys = not (loopback or options.allow_no_keys)
    if needs_keys and not Keys(file.keys):
        raise InputError(
            f"refusing to listen on {options.host} without API keys: set [keys] in the site file or "
            "THINKWATT_KEYS_GATEWAY, or pass --allow-no-keys if the network is trusted"
        )
    journal, started = Journal(await open_log(options.state, file.site.name, options.fsync)), False
    try:
        # The port comes first, so that a process that cannot serve puts no site file in force.
        with _bind(family, address, options) as listener:
            runtime = Runtime(journal, file, options.replay_clock, needs_keys, classifier)
            await runtime.start(options.trust_clock)
            started = True
            listener.listen(_BACKLOG)
            await _run(runtime, listener, reloader)
    finally:
        await journal.close(snapshot=started)


def _bind(family: socket.AddressFamily, address: str, options: ServeOptions) -> socket.socket:
    listener = socket.socket(family)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((address, options.port))
    except OSError as error:
        listener.close()
        raise InputError(f"cannot listen on {options.host}:{options.port}: {error.strerror}") from None
    return listener


async def _run(runtime: Runtime, listener: socket.socket, reloader: Reloader | None) -> None:
    BoundedProtocol.max_connections = allow_connections()
    config = uvicorn.Config(
        create_app(runtime),
        http=BoundedProtocol,
        backlog=_BACKLOG,
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="warning",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=_GRACE_S,
    )
    server = _Server(config)

    def stop() -> None:
        runtime.waiters.close()
        server.should_exit = True

    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGINT, stop)
    loop.add_signal_handler(signal.SIGTERM, stop)
    jobs = [runtime.keep_time(), runtime.journal.follow(), compare_site_files(runtime), collect(runtime)]
    jobs += [_check_servers(runtime), collect_signals(runtime)]
    if reloader:
        loop.add_signal_handler(signal.SIGHUP, reloader.asked.set)
        jobs.append(reloader.follow(runtime))
    else:
        loop.add_signal_handler(signal.SIGHUP, logger.warning, "there is no site file to reload")
    tune_garbage_collector()
    host, port = listener.getsockname()[:2]
    logger.info(
        "serving on http://%s:%d, state in %s",
        f"[{host}]" if ":" in host else host,
        port,
        runtime.journal.log.name,
    )
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(job) for job in jobs]
        await server.serve([listener])
        for task in tasks:
            task.cancel()


def _resolve(host: str, port: int) -> tuple[socket.AddressFamily, str, bool]:
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise InputError(f"--host {host!r} is not an address of this machine: {error}") from None
    family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    return family, str(address[0]), ip_address(address[0]).is_loopback


async def _check_servers(runtime: Runtime) -> None:
    """Most sites have no server with a `url`, and never need the HTTP client that checks one."""
    while not runtime.server_urls:  # noqa: ASYNC110
        await asyncio.sleep(0.5)
    from thinkwatt.api.health_checks import check_servers

    await check_servers(runtime)
