"""An alias beside LiteLLM without the plug-in, both in front of an instant engine."""

import argparse
import json
import os
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from itertools import chain
from pathlib import Path
from statistics import harmonic_mean, mean, median
from tempfile import TemporaryDirectory

import httpx

from benchmarks.speed.processes import free_port, listening, serve_command

_ROOT = Path(__file__).parents[2]
_KEY = "sk-a-key-for-this-benchmark-alone-0123456789"
_LOCAL = ("MODEL_COST_MAP", "ANTHROPIC_BETA_HEADERS", "AUTOROUTER_PRESETS", "BLOG_POSTS", "POLICY_TEMPLATES")
_ENVIRONMENT = [
    *(f"LITELLM_LOCAL_{each}=True" for each in _LOCAL),
    *("LITELLM_TELEMETRY_DISABLED=true", "no_proxy=*", f"PYTHONPATH={_ROOT / 'clients'}"),
]
CONNECTIONS = 32
_TURNS = 6


@dataclass(frozen=True, slots=True)
class Proxy:
    port: int
    pid: int
    model: str
    stream: bool


@dataclass(frozen=True, slots=True)
class Load:
    requests: int
    per_s: float
    median_ms: float
    cpu_ms: float


@contextmanager
def proxy(folder: Path, engine_port: int, site_port: int | None, stream: bool) -> Iterator[Proxy]:
    params = {"model": "hosted_vllm/m", "api_base": f"http://127.0.0.1:{engine_port}/v1"}
    config: dict[str, object] = {
        "model_list": [{"model_name": name, "litellm_params": params} for name in ("small", "large", "auto")],
        "general_settings": {"master_key": _KEY},
    }
    if site_port:
        alias = {
            "theta": {"ease": 1.9, "skills": 50},
            "deadline_s": 600,
            "tolerance": 0.1,
            "fallback": "large",
        }
        settings = {"url": f"http://127.0.0.1:{site_port}", "timeout_s": 30, "aliases": {"auto": alias}}
        config["litellm_settings"] = {"callbacks": ["thinkwatt_client.litellm.plugin"]}
        config["callback_settings"] = {"thinkwatt": settings}
    port = free_port()
    (path := folder / f"{port}.yaml").write_text(json.dumps(config))
    command = ["env", *_ENVIRONMENT, str(_ROOT / ".venv-gateway/bin/litellm"), "--config", str(path)]
    with listening([*command, "--host", "127.0.0.1", "--port", str(port)], port) as process:
        yield Proxy(port, process.pid, "auto" if site_port else "large", stream)


def load(target: Proxy, connections: int, each: int) -> Load:
    """Every connection sends `each` requests in turn, so that no side is credited with unfinished work."""
    messages = [{"role": "user", "content": "Why is the sky blue? " * 50}]
    request = {"model": target.model, "max_tokens": 16_000, "messages": messages}
    if target.stream:
        request |= {"stream": True, "stream_options": {"include_usage": True}}
    body = json.dumps(request).encode()
    headers = {"authorization": f"Bearer {_KEY}", "content-type": "application/json"}

    def send(_: int) -> list[float]:
        times_s = []
        with closing(HTTPConnection("127.0.0.1", target.port, timeout=120)) as connection:
            for _ in range(each):
                sent_at = time.perf_counter()
                connection.request("POST", "/v1/chat/completions", body, headers)
                response = connection.getresponse()
                if (text := response.read()) and response.status != 200:
                    raise SystemExit(f"the proxy answered {response.status}: {text!r}")
                times_s.append(time.perf_counter() - sent_at)
        return times_s

    before_s, started_at = _cpu_s(target.pid), time.perf_counter()
    with ThreadPoolExecutor(connections) as pool:
        times_s = list(chain.from_iterable(pool.map(send, range(connections))))
    count, duration_s = len(times_s), time.perf_counter() - started_at
    # LiteLLM logs a request after it has answered.
    time.sleep(0.2)
    return Load(
        count, count / duration_s, median(times_s) * 1e3, (_cpu_s(target.pid) - before_s) / count * 1e3
    )


def in_turns(sides: list[Proxy], connections: int, each: int) -> list[Load]:
    """A round of short turns, added up: the machine's speed drifts, and a full garbage collection in the
    proxy, which takes over a second, would decide any single turn."""
    turns: list[list[Load]] = [[], []]
    for side in (0, 1, 1, 0) * (_TURNS // 2):
        turns[side].append(load(sides[side], connections, each))
    return [
        Load(
            sum(turn.requests for turn in own),
            harmonic_mean([turn.per_s for turn in own]),
            median(turn.median_ms for turn in own),
            mean(turn.cpu_ms for turn in own),
        )
        for own in turns
    ]


def _cpu_s(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def row(what: str, pairs: list[tuple[float, float]], unit: str, difference: bool = False) -> None:
    ours, theirs = (median(side) for side in zip(*pairs, strict=True))
    each = [a - b if difference else a / b for a, b in pairs]
    figure = f"{median(each):+.1f} {unit}" if difference else f"{median(each):.2f}"
    spread = f"({min(each):.2f} to {max(each):.2f})"
    print(f"| {what} | {ours:.1f} {unit} | {theirs:.1f} {unit} | {figure} {spread} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--requests", type=int, default=4, help="on each connection, in each turn")
    parser.add_argument("--stream", action="store_true", help="ask for each answer in 100 chunks")
    options = parser.parse_args()
    engine_port, site_port = free_port(), free_port()
    with TemporaryDirectory() as folder, ExitStack() as stack:
        engine = [sys.executable, "-m", "benchmarks.gateway.instant_engine", str(engine_port)]
        site = [
            *serve_command(site_port, Path(folder, "state")),
            "--config",
            f"{_ROOT}/deploy/litellm/site.toml",
        ]
        stack.enter_context(listening(engine, engine_port))
        stack.enter_context(listening(site, site_port))
        sides = [
            stack.enter_context(proxy(Path(folder), engine_port, each, options.stream))
            for each in (site_port, None)
        ]
        for side in sides:
            load(side, CONNECTIONS, 3)
        busy = [in_turns(sides, CONNECTIONS, options.requests) for _ in range(options.rounds)]
        alone = [in_turns(sides, 1, 5) for _ in range(options.rounds)]
        status = httpx.get(f"http://127.0.0.1:{site_port}/v1/status", trust_env=False).json()
    # The fallback would answer 200 too.
    answered = sum(ours.requests for ours, _ in busy + alone)
    if (booked := sum(model["decisions"] for model in status["models"])) < answered:
        raise SystemExit(f"there were {answered} answers, but the site booked {booked}")
    print("| what | the alias | LiteLLM alone | ratio or difference (range) |\n|---|---|---|---|")
    row(f"throughput, {CONNECTIONS} connections", [(a.per_s, b.per_s) for a, b in busy], "/s")
    row("the proxy's CPU time for a request", [(a.cpu_ms, b.cpu_ms) for a, b in busy], "ms")
    row(
        "median latency, one connection",
        [(a.median_ms, b.median_ms) for a, b in alone],
        "ms",
        difference=True,
    )


if __name__ == "__main__":
    main()
