"""What stands between the requests and the plant: a plain balancer, or thinkwatt."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple, Protocol, runtime_checkable

from thinkwatt.config.site_file import SiteFile
from thinkwatt.dispatch.dispatcher import Submission, run
from thinkwatt.dispatch.record import Record, Report
from thinkwatt.energy.readings import Reading
from thinkwatt.errors import Refusal
from thinkwatt.lab.signal_series import News
from thinkwatt.lab.simulator import Simulation
from thinkwatt.routing.router import Router
from thinkwatt.routing.task import Task


class Start(NamedTuple):
    """With no `server`, the task goes to the model's least busy one."""

    id: str
    model: str
    server: str | None
    max_tokens: int


class Gateway(Protocol):
    """It hears of tasks, of their ends and of the supply. It never sees the plant itself."""

    def submit(self, submission: Submission) -> str | None:
        """The code of the refusal, if there is one."""

    def settle(self, task_id: str, tokens: int, duration_s: float, at: float) -> None: ...

    def read(self, reading: Reading) -> None: ...

    def tick(self, at: float) -> None: ...

    def starts(self) -> list[Start]:
        """The tasks that have been told to start since the last call."""

    def wanted(self) -> Mapping[str, bool]: ...

    def consumed_j(self) -> float | None:
        """By its own ledger, if it keeps one."""


@runtime_checkable
class Listener(Protocol):
    """A gateway that also hears of the grid's signal."""

    def hear(self, news: News) -> None: ...


class Balancer:
    """Starts everything at once, on the model and budget that thinkwatt's router ranks first."""

    def __init__(self, file: SiteFile) -> None:
        self._router, self._starts = Router(file.catalog()), list[Start]()
        self._choose = lru_cache(maxsize=4096)(self._choice)

    def submit(self, submission: Submission) -> str | None:
        try:
            model, max_tokens = self._choose(submission.task)
        except Refusal as refusal:
            return refusal.code
        self._starts.append(Start(submission.id, model, None, max_tokens))
        return None

    def settle(self, task_id: str, tokens: int, duration_s: float, at: float) -> None:
        pass

    def read(self, reading: Reading) -> None:
        pass

    def tick(self, at: float) -> None:
        pass

    def starts(self) -> list[Start]:
        starts, self._starts = self._starts, []
        return starts

    def wanted(self) -> Mapping[str, bool]:
        return {}

    def consumed_j(self) -> None:
        return None

    def _choice(self, task: Task) -> tuple[str, int]:
        option = self._router.choose(self._router.resolve(task))
        return option.model, option.token_budget + task.answer_room(
            self._router.catalog.models[option.model].engine
        )


class Core:
    """The service's own core, with no store and no network."""

    def __init__(self, file: SiteFile, policy: str) -> None:
        self._simulation = Simulation(file, policy, settles=True)
        self.site, self._dispatcher = self._simulation.site, self._simulation.dispatcher
        self._starts, self._cursor = list[Start](), 0

    def submit(self, submission: Submission) -> str | None:
        (result,) = run(self.site, self._dispatcher.admit([submission], None))
        if isinstance(result, Refusal):
            return result.code
        if result.state == "released":
            self._starts.append(self._start(result))
        return None

    def settle(self, task_id: str, tokens: int, duration_s: float, at: float) -> None:
        if task_id in self.site.tasks.records:
            run(self.site, self._dispatcher.settle(task_id, Report(tokens, duration_s=duration_s), at, None))

    def read(self, reading: Reading) -> None:
        self._simulation.read(reading)

    def hear(self, news: News) -> None:
        self._simulation.hear(news)

    def tick(self, at: float) -> None:
        run(self.site, self._dispatcher.advance(at, None))

    def starts(self) -> list[Start]:
        starts, self._starts, latest = self._starts, [], self.site.tally.released
        if latest > self._cursor:
            starts += map(self._start, self.site.tasks.released_after(self._cursor, latest - self._cursor))
            self._cursor = latest
        return starts

    def wanted(self) -> Mapping[str, bool]:
        return {name: server.state.wanted for name, server in self.site.fleet.servers.items()}

    def consumed_j(self) -> float:
        return self.site.ledger.totals.consumed_j

    def _start(self, record: Record) -> Start:
        option = record.offer.option
        room = record.task.answer_room(self._dispatcher.router.catalog.models[option.model].engine)
        return Start(record.id, option.model, record.offer.server, option.token_budget + room)
