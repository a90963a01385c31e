"""What a task costs the replica that takes it, each other replica, and Redis: where a site saturates.

Real processes over HTTP. Costs are CPU time, which a busy machine disturbs less than it does throughput.
A task is one dispatch and one settlement, and snapshots are included.
"""

import asyncio
import json
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import httpx
import redis
import uvloop

from benchmarks.speed.processes import free_port, listening, program, serve_command

TASKS = 20_000
ROUNDS = 5
CONNECTIONS = 64


def _service_cpu_s(port: int) -> float:
    """A scrape also makes the replica catch up."""
    lines = httpx.get(f"http://127.0.0.1:{port}/metrics", timeout=60, trust_env=False).text.splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith("process_cpu_seconds_total"))


def _request(path: str, body: object) -> bytes:
    text = json.dumps(body)
    return f"POST {path} HTTP/1.1\r\nHost: bench\r\nContent-Length: {len(text)}\r\n\r\n{text}".encode()


def _tasks(first: int) -> list[tuple[bytes, bytes]]:
    pairs = []
    for n in range(first, first + TASKS):
        theta = {"ease": 1.7 + 0.2 * n / (TASKS * ROUNDS), "skills": 50}
        task = {"id": f"t{n}", "theta": theta, "deadline_s": 60, "tolerance": 0.1}
        pairs.append((_request("/v1/dispatch", task), _request(f"/v1/tasks/t{n}/settle", {"tokens": 5000})))
    return pairs


async def _send(port: int, pairs: Sequence[tuple[bytes, bytes]]) -> None:
    async def one_connection(share: Sequence[tuple[bytes, bytes]]) -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for message in (message for pair in share for message in pair):
            writer.write(message)
            head = await reader.readuntil(b"\r\n\r\n")
            body = await reader.readexactly(int(head.split(b"content-length: ")[1].split()[0]))
            if not head.startswith(b"HTTP/1.1 200"):
                raise SystemExit(f"A request was refused: {body.decode()}")
        writer.close()

    await asyncio.gather(*(one_connection(pairs[n::CONNECTIONS]) for n in range(CONNECTIONS)))


def _per_task(port: int, first: int, *meters: Callable[[], float]) -> list[float]:
    pairs, before = _tasks(first), [meter() for meter in meters]
    uvloop.run(_send(port, pairs))
    return [(meter() - start) / TASKS for meter, start in zip(meters, before, strict=True)]


def main() -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        redis_port = free_port()
        address = ("--bind", "127.0.0.1", "--port", str(redis_port))
        persistence = ("--dir", str(folder), "--appendonly", "yes", "--save", "")
        stack.enter_context(listening([program("redis-server"), *address, *persistence], redis_port))
        store = stack.enter_context(redis.Redis("127.0.0.1", redis_port))
        url = f"redis://127.0.0.1:{redis_port}"

        def serve(state: Path | str) -> int:
            port = free_port()
            stack.enter_context(listening(serve_command(port, state), port))
            return port

        alone, taker, follower = serve(folder / "state"), serve(url), serve(url)

        def redis_cpu_s() -> float:
            cpu = store.info("cpu")
            return float(cpu["used_cpu_sys"] + cpu["used_cpu_user"])

        rounds = [
            _per_task(alone, first, lambda: _service_cpu_s(alone))
            + _per_task(
                taker, first, lambda: _service_cpu_s(taker), lambda: _service_cpu_s(follower), redis_cpu_s
            )
            for first in range(0, TASKS * ROUNDS, TASKS)
        ]
        written = store.info("stats")["total_net_input_bytes"] / (TASKS * ROUNDS)
        peak_mib = store.info("memory")["used_memory_peak"] / 2**20

    print(f"CPU time per task: median (range) of {ROUNDS} rounds of {TASKS:,} on {CONNECTIONS} connections")
    labels = ("one process on SQLite", "the replica that takes it", "each other replica", "Redis")
    for label, costs in zip(labels, zip(*rounds, strict=True), strict=True):
        print(f"{label:26} {median(costs) * 1e6:6.1f} µs ({min(costs) * 1e6:.1f} to {max(costs) * 1e6:.1f})")
    print(f"Redis took in {written:,.0f} bytes per task, and held at most {peak_mib:,.0f} MiB")
    _, take_s, follow_s, redis_s = (median(costs) for costs in zip(*rounds, strict=True))
    print("tasks per second that those costs allow, with a core for each process")
    for replicas in (1, 2, 4, 8, 16):
        each_s = (take_s + (replicas - 1) * follow_s) / replicas
        print(f"{replicas:2} replicas {1 / max(each_s, redis_s):10,.0f}")
    print(f"the limit   {1 / max(follow_s, redis_s):10,.0f}")


if __name__ == "__main__":
    main()
