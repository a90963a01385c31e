"""Throughput and latency under wrk. Every run has a new process and a new state."""

import subprocess
import sys
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx

from benchmarks.speed.processes import free_port, listening, program, serve_command
from thinkwatt.routing.catalog import PAPER_SHAPES

CONNECTIONS, BATCH_CONNECTIONS, BATCH = 64, 2, 1000


@dataclass(frozen=True, slots=True)
class Load:
    tasks_per_s: float
    p99_ms: float


def empty_route(seconds: int) -> Load:
    port = free_port()
    with listening([sys.executable, "-m", "benchmarks.speed.empty_route", str(port)], port):
        return _wrk(port, seconds, 0)[0]


def on_sqlite(seconds: int, batch: int = 0) -> Load:
    with TemporaryDirectory() as folder:
        return _service(folder, seconds, batch)


def with_servers(seconds: int, count: int = 64) -> Load:
    """The paper's models on `count` servers. No task is settled, so they have the places to hold them all."""
    text = "".join(
        f'[[models]]\nname = "{name}"\nparameters = {size}\nlayers = {layers}\nattention_dim = {width}\n'
        "seconds_per_token_per_task = 1e-8\n"
        for name, (size, layers, width) in PAPER_SHAPES.items()
    )
    for number, model in zip(range(count), cycle(PAPER_SHAPES)):
        text += f'[[servers]]\nname = "gpu-{number}"\nmodel = "{model}"\nmax_concurrent = 2048\n'
        text += "busy_w = 434\nidle_w = 122\n"
    with TemporaryDirectory() as folder:
        Path(folder, "site.toml").write_text(text)
        return _service(f"{folder}/state", seconds, 0, "--config", f"{folder}/site.toml")


def on_redis(seconds: int) -> Load:
    port = free_port()
    with TemporaryDirectory() as folder:
        options = f"--bind 127.0.0.1 --port {port} --appendonly yes --appendfsync everysec".split()
        with listening([program("redis-server"), *options, "--dir", folder, "--save", ""], port):
            return _service(f"redis://127.0.0.1:{port}", seconds, 0)


def _service(state: str, seconds: int, batch: int, *options: str) -> Load:
    port = free_port()
    with listening([*serve_command(port, state), *options], port):
        load, tasks = _wrk(port, seconds, batch)
        status = httpx.get(f"http://127.0.0.1:{port}/v1/status", timeout=60, trust_env=False).json()
    # A batch answers 200 even if it refuses every task.
    if (booked := sum(model["decisions"] for model in status["models"])) < tasks:
        raise SystemExit(f"wrk counted {tasks} tasks, but the service booked {booked}")
    return load


def _wrk(port: int, seconds: int, batch: int) -> tuple[Load, int]:
    command = [program("wrk"), "-t1", f"-c{BATCH_CONNECTIONS if batch else CONNECTIONS}", f"-d{seconds}s"]
    command += [
        "-s",
        str(Path(__file__).with_name("tasks.lua")),
        f"http://127.0.0.1:{port}",
        "--",
        str(batch),
    ]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    requests, duration_us, p99_us, errors = map(float, output.splitlines()[-1].split())
    if errors:
        raise SystemExit(f"wrk saw errors:\n{output}")
    tasks = int(requests) * (batch or 1)
    return Load(tasks / duration_us * 1e6, p99_us / 1e3), tasks
