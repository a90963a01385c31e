"""The blocking client."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Self, TypeVar, Unpack, cast

import httpx

from thinkwatt_client import operations
from thinkwatt_client.connection import http_options, patience_of
from thinkwatt_client.errors import ClientError, Refused
from thinkwatt_client.exchange import Reply, Send, Steps, exchange
from thinkwatt_client.requests import Reading, Report, Task
from thinkwatt_client.responses import Decision, Harvested, Models, Releases, Server, Servers, Status
from thinkwatt_client.run import Run, abandon, finish

T = TypeVar("T")


class Client:
    """A site's client, which threads may share. `timeout_s` holds for each of up to 1 + `retries` tries."""

    def __init__(
        self,
        url: str,
        api_key: str | None = None,
        *,
        timeout_s: float = 5.0,
        retries: int = 3,
        transport: httpx.BaseTransport | None = None,
    ) -> None:
        self._patience = patience_of(timeout_s, retries)
        self._http = httpx.Client(**http_options(url, api_key), transport=transport)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    @contextmanager
    def run(self, **task: Unpack[Task]) -> Iterator[Run]:
        """Dispatch, wait if deferred, and on exit settle with what was reported, or cancel if nothing was."""
        own_id = operations.new_id()
        try:
            decision = self.wait(self._drive(operations.dispatch(self._patience, task, own_id)))
        except (ClientError, TypeError):
            raise
        except BaseException:
            self._drive(abandon(self._patience, task.get("id") or own_id))
            raise
        run = Run(decision, timed=task.get("at") is None)
        try:
            yield run
        finally:
            self._drive(finish(self._patience, run))

    def dispatch(self, **task: Unpack[Task]) -> Decision:
        """Decide a task and book it, once however often the request is retried."""
        return self._drive(operations.dispatch(self._patience, task))

    def dispatch_batch(self, tasks: Iterable[Task]) -> list[Decision | Refused]:
        """Decide up to 10,000 tasks in order. A task's refusal is returned in its place, not raised."""
        return self._drive(operations.dispatch_batch(self._patience, tasks))

    def quote(self, **task: Unpack[Task]) -> Decision:
        """The decision that dispatching would give, with its `candidates`, and nothing booked."""
        return self._drive(operations.quote_task(self._patience, task))

    def task(self, task_id: str, wait_s: float = 0.0) -> Decision:
        """The task as it stands, or as soon within `wait_s` as it stops waiting."""
        return self._drive(operations.look_up(self._patience, task_id, wait_s))

    def wait(self, decision: Decision) -> Decision:
        """Return when the task is to start: on its release, or at `start_by` if the service is silent."""
        return self._drive(operations.wait(self._patience, decision))

    def releases(self, after: int = 0, wait_s: float = operations.POLL_S) -> Iterator[Releases]:
        """Endless pages of released tasks. A page is empty after `wait_s` with no news, or in an outage."""
        while True:
            page = self._drive(operations.next_releases(self._patience, after, wait_s))
            after = page.cursor
            yield page

    def settle(self, task_id: str, **report: Unpack[Report]) -> Decision:
        """Replace the booking with what really happened."""
        return self._drive(operations.settle(self._patience, task_id, report))

    def cancel(self, task_id: str) -> Decision:
        """Return to the ledger the energy that the task has not yet drawn."""
        return self._drive(operations.cancel(self._patience, task_id))

    def harvest(self, readings: Reading | Iterable[Reading]) -> Harvested:
        """Send one reading, or up to 10,000. Raises only if all are refused."""
        return self._drive(operations.harvest(self._patience, readings))

    def status(self) -> Status:
        return cast(Status, self._drive(exchange(self._patience, "GET", "/v1/status")))

    def outlook(self, horizon_s: float | None = None) -> dict[str, Any]:
        return self._drive(operations.outlook(self._patience, horizon_s))

    def models(self) -> Models:
        return cast(Models, self._drive(exchange(self._patience, "GET", "/v1/models")))

    def servers(self) -> Servers:
        return cast(Servers, self._drive(exchange(self._patience, "GET", "/v1/servers")))

    def set_server(self, name: str, *, up: bool) -> Server:
        """Take a server out, so that it gets no new task, or bring it back."""
        return self._drive(operations.set_server(self._patience, name, up))

    def _drive(self, steps: Steps[T]) -> T:
        reply: Reply | None = None
        while True:
            try:
                step = steps.send(reply)
            except StopIteration as stop:
                return cast(T, stop.value)
            try:
                if isinstance(step, Send):
                    reply = self._http.request(
                        step.method, step.path, content=step.content, timeout=step.timeout
                    )
                else:
                    time.sleep(step)
            except httpx.RequestError as error:
                reply = error
