"""The batch server's memory, and its throughput against sending the same requests straight to the engine.

python -m benchmarks.batches [--lines 50000] [--concurrency 64] [--servers | --full-server]
"""

import argparse
import asyncio
import json
import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import aiohttp
import httpx
import uvloop
from aiohttp import web

from benchmarks.speed.processes import free_port, listening, serve_command

ENDPOINT = "/v1/chat/completions"
LINE_BYTES, ENGINE_S = 4000, 0.1
SITE = """
[site]
urgent_share = {urgent_share}
battery_capacity_j = 0
stale_after_s = 3600

[[models]]
name = "m"
joules_per_token = 0.1
seconds_per_token = 0.001
"""
SERVER = """
[[servers]]
name = "{name}"
model = "m"
max_concurrent = {places}
busy_w = 400
idle_w = 100
url = "{url}"
"""


@dataclass(frozen=True)
class Measured:
    """`batch_s` runs from the batch's creation to its completion, so it includes the validation."""

    upload_s: float
    batch_s: float
    download_s: float
    peak_mb: float
    cpu_s: float
    dispatcher_cpu_s: float


def serve_engine(port: int) -> None:
    message = {"role": "assistant", "content": "word " * 100}
    answer = {
        "choices": [{"index": 0, "message": message, "finish_reason": "stop"}],
        "usage": {"prompt_tokens": 800, "completion_tokens": 100, "total_tokens": 900},
    }
    content = json.dumps(answer).encode()

    async def complete(request: web.Request) -> web.Response:
        await request.read()
        await asyncio.sleep(ENGINE_S)
        return web.Response(body=content, content_type="application/json")

    async def health(request: web.Request) -> web.Response:
        return web.Response()

    app = web.Application()
    app.add_routes([web.post(ENDPOINT, complete), web.get("/health", health)])
    web.run_app(app, host="127.0.0.1", port=port, access_log=None, loop=uvloop.new_event_loop())


def write_input(path: Path, lines: int) -> Path:
    with path.open("w") as file:
        for number in range(lines):
            body = {"model": "m", "max_tokens": 100, "messages": [{"role": "user", "content": "@"}]}
            line = json.dumps({"custom_id": str(number), "method": "POST", "url": ENDPOINT, "body": body})
            file.write(line.replace("@", ("word " * LINE_BYTES)[: LINE_BYTES - len(line)]) + "\n")
    return path


async def straight_s(path: Path, engine_url: str, concurrency: int) -> float:
    async def send(session: aiohttp.ClientSession, lines: Iterator[bytes]) -> None:
        for line in lines:
            async with session.post(engine_url + ENDPOINT, json=json.loads(line)["body"]) as response:
                response.raise_for_status()
                await response.read()

    started = time.perf_counter()
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        with path.open("rb") as lines:
            await asyncio.gather(*(send(session, lines) for _ in range(concurrency)))
    return time.perf_counter() - started


def cpu_s(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def through_batches(path: Path, lines: int, site: str, engine_url: str, concurrency: int) -> Measured:
    site_port, port = free_port(), free_port()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        (folder / "site.toml").write_text(site)
        dispatcher = [*serve_command(site_port, folder / "site"), "--config", str(folder / "site.toml")]
        dispatcher_pid = stack.enter_context(listening(dispatcher, site_port)).pid
        site_url = f"http://127.0.0.1:{site_port}"
        command = [sys.executable, "-m", "thinkwatt", "batches", "--url", site_url, "--upstream", engine_url]
        command += [
            "--port",
            str(port),
            "--state",
            str(folder / "batches"),
            "--concurrency",
            str(concurrency),
        ]
        process = stack.enter_context(listening(command, port))
        http = stack.enter_context(
            httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=120, trust_env=False)
        )
        sun = {"source": "roof", "at": time.time(), "power_w": 1e6}
        http.post(f"{site_url}/v1/harvest", json=sun).raise_for_status()

        started = time.perf_counter()
        with path.open("rb") as content:
            file = http.post("/v1/files", data={"purpose": "batch"}, files={"file": content}).json()
        uploaded, cpu_before = time.perf_counter(), (cpu_s(process.pid), cpu_s(dispatcher_pid))
        asked = {"input_file_id": file["id"], "endpoint": ENDPOINT, "completion_window": "24h"}
        batch = http.post("/v1/batches", json=asked).json()
        while batch["status"] in ("validating", "in_progress", "finalizing"):
            time.sleep(0.1)
            batch = http.get(f"/v1/batches/{batch['id']}").json()
        completed, cpu_after = time.perf_counter(), (cpu_s(process.pid), cpu_s(dispatcher_pid))
        with http.stream("GET", f"/v1/files/{batch['output_file_id']}/content") as response:
            settled = sum('"modelled"' in line for line in response.iter_lines())
        if settled != lines:
            raise SystemExit(f"only {settled} of {lines} lines were answered and settled: {batch}")
        (peak_kb,) = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
        return Measured(
            upload_s=uploaded - started,
            batch_s=completed - uploaded,
            download_s=time.perf_counter() - completed,
            peak_mb=int(peak_kb) / 1024,
            cpu_s=cpu_after[0] - cpu_before[0],
            dispatcher_cpu_s=cpu_after[1] - cpu_before[1],
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=50_000)
    parser.add_argument("--concurrency", type=int, default=64)
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--servers", action="store_true", help="Two servers, with places to spare.")
    kind.add_argument(
        "--full-server", action="store_true", help="One server, so each line waits for another's settlement."
    )
    parser.add_argument("--engine", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.engine:
        serve_engine(options.engine)
        return
    port, lines, concurrency = free_port(), options.lines, options.concurrency
    url = f"http://127.0.0.1:{port}"
    site = SITE.format(urgent_share=0 if options.full_server else 0.125)
    for name in "ab" if options.servers else "a" if options.full_server else "":
        site += SERVER.format(name=name, places=concurrency, url=url)
    engine = [sys.executable, "-m", "benchmarks.batches", "--engine", str(port)]
    with TemporaryDirectory() as scratch, listening(engine, port):
        tenth = through_batches(
            write_input(Path(scratch, "tenth"), lines // 10), lines // 10, site, url, concurrency
        )
        path = write_input(Path(scratch, "whole"), lines)
        direct_s = uvloop.run(straight_s(path, url, concurrency))
        whole = through_batches(path, lines, site, url, concurrency)
    print(f"{lines:,} lines, {lines * LINE_BYTES / 1e6:g} MB, {concurrency} at a time")
    print(f"load average: {os.getloadavg()[0]:.1f}")
    print(f"peak memory: {whole.peak_mb:.0f} MB, and {tenth.peak_mb:.0f} MB for a tenth")
    print(f"  ratio {whole.peak_mb / tenth.peak_mb:.2f} (target: at most 1.5)")
    print(f"throughput: {lines / whole.batch_s:.0f} lines a second, and {lines / direct_s:.0f} sent straight")
    print(f"  ratio {direct_s / whole.batch_s:.3f} (target: at least 0.9)")
    print(f"  with the upload ({whole.upload_s:.1f} s) and the download ({whole.download_s:.1f} s): ", end="")
    print(f"{direct_s / (whole.upload_s + whole.batch_s + whole.download_s):.3f}")
    own_ms, dispatcher_ms = (1000 * each / lines for each in (whole.cpu_s, whole.dispatcher_cpu_s))
    print(f"CPU a line: {own_ms:.2f} ms in the batch server, and {dispatcher_ms:.2f} ms in the dispatcher")


if __name__ == "__main__":
    main()
