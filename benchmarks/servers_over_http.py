"""A plant's gateway that knows thinkwatt only by its HTTP API."""

import json
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import tomlkit

from benchmarks.speed.processes import free_port, listening, serve_command
from thinkwatt.config.site_file import SiteFile
from thinkwatt.dispatch.dispatcher import Submission
from thinkwatt.energy.readings import Reading
from thinkwatt.lab.plant.gateways import Start


class HttpGateway:
    """On the replay clock, time passes only with a request, so it hears of a release at its next one."""

    def __init__(self, connection: HTTPConnection) -> None:
        self._connection, self._starts, self._cursor = connection, list[Start](), 0
        self._waiting, self._has_news = 0, False

    def submit(self, submission: Submission) -> str | None:
        task = submission.task
        body = {"id": submission.id, "at": submission.at, "deadline_s": task.deadline_s, "defer": task.defer}
        routed = {"task_class": task.task_class, "tolerance": task.tolerance}
        answer = self._ask(
            "/v1/dispatch",
            body | ({"model": task.model, "max_tokens": task.max_tokens} if task.model else routed),
        )
        if answer.get("state") == "released":
            self._starts.append(_start(answer))
        self._waiting += answer.get("state") == "waiting"
        return str(answer["code"]) if "code" in answer else None

    def settle(self, task_id: str, tokens: int, duration_s: float, at: float) -> None:
        self._ask(f"/v1/tasks/{task_id}/settle", {"tokens": tokens, "duration_s": duration_s, "at": at})

    def read(self, reading: Reading) -> None:
        body = {
            "source": reading.source,
            "at": reading.at,
            "energy_j": reading.value,
            "interval_s": reading.interval_s,
        }
        self._ask("/v1/harvest", body)

    def tick(self, at: float) -> None:
        pass

    def starts(self) -> list[Start]:
        starts, self._starts = self._starts, []
        if self._waiting and self._has_news:
            page = self._ask(f"/v1/releases?after={self._cursor}&limit=10000")
            starts += map(_start, page["releases"])
            self._cursor, self._waiting = page["cursor"], self._waiting - len(page["releases"])
        return starts

    def wanted(self) -> Mapping[str, bool]:
        return {each["name"]: each["wanted"] for each in self._ask("/v1/servers")["servers"]}

    def consumed_j(self) -> float:
        return float(self._ask("/v1/status")["consumed_j"])

    def _ask(self, path: str, body: Mapping[str, object] | None = None) -> dict[str, Any]:
        self._has_news = body is not None
        self._connection.request(
            "GET" if body is None else "POST", path, (body and json.dumps(body).encode()) or None
        )
        answer: dict[str, Any] = json.load(self._connection.getresponse())
        if "code" in answer and path != "/v1/dispatch":
            raise SystemExit(f"{path}: {answer['detail']}")
        return answer


def _start(decision: dict[str, Any]) -> Start:
    return Start(decision["id"], decision["model"], decision["server"], decision["token_budget"])


@contextmanager
def over_http(file: SiteFile, policy: str) -> Iterator[HttpGateway]:
    document, port = file.model_dump(exclude_defaults=True, exclude_none=True), free_port()
    document.setdefault("site", {})["policy"] = policy
    with TemporaryDirectory() as folder:
        Path(folder, "site.toml").write_text(tomlkit.dumps(document))
        command = [
            *serve_command(port, Path(folder, "state")),
            "--clock",
            "replay",
            "--config",
            f"{folder}/site.toml",
        ]
        with listening(command, port), closing(HTTPConnection("127.0.0.1", port)) as connection:
            yield HttpGateway(connection)
