"""Prints a Markdown table. The sides of a ratio take turns, and each figure is the median of its rounds."""

import argparse
from collections.abc import Sequence
from statistics import median

from benchmarks.speed import growth, in_process, over_http


def row(
    what: str, ours: Sequence[float], other: Sequence[float], unit: str, low: float = 0, high: float = 0
) -> None:
    ratios = [a / b for a, b in zip(ours, other, strict=True)]
    ratio = median(ratios)
    spread = f" ({min(ratios):.2f} to {max(ratios):.2f})" if len(ratios) > 1 else ""
    target, met = (f"≥ {low:g}", ratio >= low) if low else (f"≤ {high:.2g}", ratio <= high)
    verdict = f"{target} | {'met' if met else 'MISSED'}" if low or high else " | "
    figures = " | ".join(
        f"{value:,.{0 if value >= 100 else 2}f} {unit}" for value in (median(ours), median(other))
    )
    print(f"| {what} | {figures} | {ratio:.2f}{spread} | {verdict} |", flush=True)


def http_rows(rounds: int, seconds: int) -> None:
    empty, single, batch, redis = [], [], [], []
    for _ in range(rounds):
        empty.append(over_http.empty_route(seconds))
        single.append(over_http.on_sqlite(seconds))
        batch.append(over_http.on_sqlite(seconds, over_http.BATCH))
        redis.append(over_http.on_redis(seconds))
    empty_s, single_s, batch_s, redis_s = (
        [run.tasks_per_s for run in runs] for runs in (empty, single, batch, redis)
    )
    row("durable dispatch, beside an empty route", single_s, empty_s, "/s", low=0.7)
    row("the same, p99", [run.p99_ms for run in single], [run.p99_ms for run in empty], "ms", high=2)
    row("batches of 1,000, beside single dispatches", batch_s, single_s, "/s")
    row("dispatch on Redis, beside SQLite", redis_s, single_s, "/s", low=0.6)


def server_rows(rounds: int, seconds: int) -> None:
    runs = [(over_http.with_servers(seconds), over_http.on_sqlite(seconds)) for _ in range(rounds)]
    with_servers, without = ([run.tasks_per_s for run in side] for side in zip(*runs, strict=True))
    row("durable dispatch with 64 servers, beside none", with_servers, without, "/s", low=0.8)


def decision_rows(rounds: int) -> None:
    runs = [
        (in_process.decision_us(2), in_process.decision_us(50), in_process.litellm_us())
        for _ in range(rounds)
    ]
    two, fifty, litellm = zip(*runs, strict=True)
    row("one decision, beside LiteLLM's Router", two, litellm, "µs", high=1 / 3)
    row("one decision on 50 models, beside two", fifty, two, "µs", high=8)


def growth_rows() -> None:
    few, many = growth.after(100_000), growth.after(1_000_000)
    row(
        "memory after a million settled tasks, beside 100,000",
        [many.resident_mb],
        [few.resident_mb],
        "MB",
        high=1.2,
    )
    row(
        "the same, restart after a stop",
        many.restart_after_stop_s,
        few.restart_after_stop_s,
        "s",
        high=1.2,
    )
    row(
        "the same, restart after kill -9",
        many.restart_after_kill_s,
        few.restart_after_kill_s,
        "s",
        high=1.2,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["http", "servers", "decision", "growth"])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=10, help="of each run of wrk")
    options = parser.parse_args()
    print("| what | measured | beside | ratio (range) | target | |\n|---|---|---|---|---|---|")
    if options.only in (None, "http"):
        http_rows(options.rounds, options.seconds)
    if options.only in (None, "servers"):
        server_rows(options.rounds, options.seconds)
    if options.only in (None, "decision"):
        decision_rows(options.rounds)
    if options.only in (None, "growth"):
        growth_rows()


if __name__ == "__main__":
    main()
