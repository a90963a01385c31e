"""Memory and restart time after many settled tasks, in a real service."""

import asyncio
import random
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from subprocess import Popen
from tempfile import TemporaryDirectory
from time import perf_counter

import httpx

from benchmarks.speed.processes import free_port, listening, serve_command

_BATCH, _CONNECTIONS, _RESTARTS = 2000, 20, 5
_BETWEEN_KILLS = 10_000
_SETTLE = 'POST /v1/tasks/{}/settle HTTP/1.1\r\nhost: x\r\ncontent-length: 15\r\n\r\n{{"tokens":3000}}'


@dataclass(frozen=True, slots=True)
class Growth:
    resident_mb: float
    restart_after_kill_s: list[float]
    restart_after_stop_s: list[float]


def after(tasks: int) -> Growth:
    port = free_port()
    with TemporaryDirectory() as folder:
        command = serve_command(port, folder)
        with listening(command, port) as process:
            asyncio.run(_dispatch_and_settle(port, 0, tasks))
            status = Path(f"/proc/{process.pid}/status").read_text()
        resident_mb = int(re.findall(r"VmRSS:\s+(\d+)", status)[0]) * 1024 / 1e6
        # The log to apply grows and shrinks with the snapshot cycle, so the kills are spread over one cycle.
        after_kill_s, after_stop_s = list[float](), list[float]()
        for done in range(tasks, tasks + _RESTARTS * _BETWEEN_KILLS, _BETWEEN_KILLS):
            with _timed(command, port, after_kill_s):
                asyncio.run(_dispatch_and_settle(port, done, _BETWEEN_KILLS))
        with _timed(command, port, []) as process:
            process.terminate()
            process.wait()
        for _ in range(_RESTARTS):
            with _timed(command, port, after_stop_s):
                pass
        return Growth(resident_mb, after_kill_s, after_stop_s)


@contextmanager
def _timed(command: list[str], port: int, times_s: list[float]) -> Iterator[Popen[bytes]]:
    started = perf_counter()
    with listening(command, port) as process:
        httpx.get(f"http://127.0.0.1:{port}/readyz", trust_env=False, verify=False).raise_for_status()
        times_s.append(perf_counter() - started)
        yield process


async def _dispatch_and_settle(port: int, done: int, count: int) -> None:
    rng = random.Random(0)
    async with httpx.AsyncClient(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False) as http:
        for first in range(done, done + count, _BATCH):
            ids = [f"bench-{number:07d}" for number in range(first, first + _BATCH)]
            tasks = [
                {
                    "id": each,
                    "theta": {"ease": rng.uniform(1.7, 1.9), "skills": 50},
                    "deadline_s": 60,
                    "tolerance": 0.1,
                }
                for each in ids
            ]
            (await http.post("/v1/dispatch/batch", json={"tasks": tasks})).raise_for_status()
            await asyncio.gather(*(_settle(port, ids[lane::_CONNECTIONS]) for lane in range(_CONNECTIONS)))


async def _settle(port: int, ids: list[str]) -> None:
    """Pipelined by hand, since httpx would take ten times as long as the service does."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write("".join(map(_SETTLE.format, ids)).encode())
    for _ in ids:
        await reader.readuntil(b"HTTP/1.1 ")
        if (status := await reader.readexactly(3)) != b"200":
            raise SystemExit(f"a settlement got {status.decode()}")
    writer.close()
