"""What a dispatch with a prompt of 1,000 characters costs over HTTP, beside one that names its class.

The cost is the service's CPU time, which a busy machine disturbs less than it does throughput.
"""

import asyncio
import json
from itertools import cycle, islice
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import httpx

from benchmarks.calibration_common import print_table
from benchmarks.calibration_prompts import PromptSet
from benchmarks.speed.processes import free_port, listening, serve_command

CHARACTERS = 1000
TASKS, ROUNDS, CONNECTIONS = 4000, 5, 32


def _cpu_s(port: int) -> float:
    lines = httpx.get(f"http://127.0.0.1:{port}/metrics", timeout=60, trust_env=False).text.splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith("process_cpu_seconds_total"))


async def _send(port: int, bodies: list[str]) -> None:
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    for body in bodies:
        writer.write(
            f"POST /v1/dispatch HTTP/1.1\r\nHost: bench\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode()
        )
        head = (await reader.readuntil(b"\r\n\r\n")).lower()
        answer = await reader.readexactly(int(head.partition(b"content-length:")[2].split()[0]))
        if not head.startswith(b"http/1.1 200"):
            raise SystemExit(f"a task was refused: {answer.decode()}")
    writer.close()


async def _cost_s(port: int, tasks: list[dict[str, object]]) -> float:
    bodies = [
        json.dumps(each | {"deadline_s": 600, "tolerance": 0.9}) for each in islice(cycle(tasks), TASKS)
    ]
    before = _cpu_s(port)
    await asyncio.gather(*(_send(port, bodies[each::CONNECTIONS]) for each in range(CONNECTIONS)))
    return (_cpu_s(port) - before) / TASKS


def main() -> None:
    data = PromptSet("mmlupro")
    fitted, unseen = data.split(0)
    result = data.calibrate(fitted, data.domains.tolist(), text=True)
    assert result.classifier
    long = (data.prompts[each][-CHARACTERS:] for each in unseen if len(data.prompts[each]) >= CHARACTERS)
    classes = {prompt: name for prompt in long if (name := result.classifier.classify(prompt))}
    port = free_port()
    with TemporaryDirectory() as folder:
        for name, content in (result.files | {"site.toml": result.text.encode()}).items():
            Path(folder, name).write_bytes(content)
        with listening(
            [*serve_command(port, Path(folder, "state")), "--config", f"{folder}/site.toml"], port
        ):
            rounds = [
                (
                    asyncio.run(_cost_s(port, [{"task_class": name} for name in classes.values()])),
                    asyncio.run(_cost_s(port, [{"prompt": prompt} for prompt in classes])),
                )
                for _ in range(ROUNDS)
            ]
    plain_us, prompt_us = (f"{1e6 * median(each):.0f}" for each in zip(*rounds, strict=True))
    print_table(
        f"CPU time for a dispatch, as medians of {ROUNDS} rounds; the target is a ratio of at most 6",
        ("with a class, µs", "with a prompt, µs", "ratio", "classifier, MB"),
        [(plain_us, prompt_us, median(b / a for a, b in rounds), sum(map(len, result.files.values())) / 1e6)],
    )


if __name__ == "__main__":
    main()
