"""Memory and restart time after many settled tasks, in a real service."""

import asyncio
import random
import re
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter

import httpx

from benchmarks.speed.processes import free_port, listening, serve_command

_BATCH, _CONNECTIONS, _RESTARTS = 2000, 20, 5
_SETTLE = 'POST /v1/tasks/{}/settle HTTP/1.1\r\nhost: x\r\ncontent-length: 15\r\n\r\n{{"tokens":3000}}'


@dataclass(frozen=True, slots=True)
class Growth:
    resident_mb: float
    restart_after_kill_s: float
    restart_after_stop_s: float


def after(tasks: int) -> Growth:
    port = free_port()
    with TemporaryDirectory() as folder:
        command = serve_command(port, folder)
        with listening(command, port) as process:
            asyncio.run(_dispatch_and_settle(port, tasks))
            status = Path(f"/proc/{process.pid}/status").read_text()
        resident_mb = int(re.findall(r"VmRSS:\s+(\d+)", status)[0]) * 1024 / 1e6
        after_kill_s = median(_restart_s(command, port) for _ in range(_RESTARTS))
        with listening(command, port) as process:
            _ready(port)
            process.terminate()
            process.wait()
        return Growth(resident_mb, after_kill_s, median(_restart_s(command, port) for _ in range(_RESTARTS)))


def _restart_s(command: list[str], port: int) -> float:
    started = perf_counter()
    with listening(command, port):
        _ready(port)
        return perf_counter() - started


def _ready(port: int) -> None:
    httpx.get(f"http://127.0.0.1:{port}/readyz", trust_env=False, verify=False).raise_for_status()


async def _dispatch_and_settle(port: int, count: int) -> None:
    rng = random.Random(0)
    async with httpx.AsyncClient(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False) as http:
        for first in range(0, count, _BATCH):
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
