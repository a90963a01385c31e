"""What a site remembers of its baseline.

A task enters once it has run, with what it really took. So work that still waits is on neither side of the
comparison, and a dispatch does nothing here.
"""

from math import ceil, fsum, inf

from msgspec import Struct, field

from thinkwatt.dispatch.baseline.running import Running
from thinkwatt.dispatch.baseline.work import Work
from thinkwatt.dispatch.grid import Account
from thinkwatt.dispatch.record import Record
from thinkwatt.dispatch.servers.fleet import Fleet
from thinkwatt.dispatch.servers.server import Server
from thinkwatt.energy.battery import Flows
from thinkwatt.energy.ledger import Ledger
from thinkwatt.energy.series import Levels, Rates
from thinkwatt.energy.signals import DAY_S, Signal
from thinkwatt.energy.timetable import MINUTE_S

_SHORTEST_S = 0.1


class Closed(Struct, frozen=True):
    """The comparison from `since_s` to `until_s`, which no task can change any more.

    The site's own load and the baseline's go through one model of the battery, as `own` and `other`.
    `bought_before_j` is what the ledger had bought by `since_s`, and `saved` the grams and the money.
    """

    since_s: float
    until_s: float
    own: Flows
    other: Flows
    bought_before_j: float = 0.0
    saved: dict[Signal, Account] = {}


class Baseline(Struct):
    """`models` is the baseline's side of the comparison, and the rest is the site's own.

    `off_w` is the idle power that its servers spared by being off. `late_w` is the booked energy of the tasks
    that waited, at the time when they really ran, and `whole_late_w` the same with their share of a server's
    busy power. `closed` is None while the whole of the ledger's time is open.
    """

    models: dict[str, Work] = {}
    servers: dict[str, Running] = {}
    off_w: Levels = field(default_factory=Levels)
    late_w: Rates = field(default_factory=Rates)
    whole_late_w: Rates = field(default_factory=Rates)
    closed: Closed | None = None

    @classmethod
    def beginning(cls, ledger: Ledger) -> "Baseline":
        """A site that was stored without a baseline is compared from where its ledger stands."""
        if (settled_s := ledger.settled_until) is None:
            return cls()
        at, totals = ceil(settled_s / MINUTE_S) * MINUTE_S, ledger.totals
        return cls(closed=Closed(at, at, Flows(totals.battery_j), Flows(totals.battery_j), totals.deficit_j))

    def note_places(self, at: float, fleet: Fleet, caps: dict[str, int]) -> None:
        """The balancer has every server that is neither taken out nor failed."""
        for name in (*self.servers, *fleet.servers):
            server, own = fleet.servers.get(name), self._own(name)
            own.foreign.note(at, float(server is not None and server.state.foreign > 0))
            own.extra_w.note(at, server.settings.extra_w if server else 0.0)
        unused = [each for each in fleet.servers.values() if each.state.up and not each.batch]
        self.off_w.note(at, fsum(each.settings.idle_w - each.draw_w() for each in unused))
        for model in (*self.models, *caps, *fleet.pools):
            pool, work = fleet.pools.get(model), self._work(model)
            servers = pool.servers if pool else []
            up = [each for each in servers if each.state.up and not each.has_failed(at)] or servers
            work.places.note(at, len(up) or caps.get(model, 0))
            work.running.foreign.note(at, sum(each.state.foreign > 0 for each in servers))
            work.running.extra_w.note(at, sum(each.settings.extra_w for each in up) / max(len(up), 1))

    def follow(self, old: Record, new: Record, fleet: Fleet, caps: dict[str, int], now: float) -> None:
        """Call it when a task is replaced with its next state."""
        if _has_run(old):
            if new.booking is old.booking:
                return
            self._count(old, -1, fleet, caps, now)
        if _has_run(new):
            self._count(new, 1, fleet, caps, now)

    def _count(self, record: Record, sign: int, fleet: Fleet, caps: dict[str, int], now: float) -> None:
        booking, model = record.booking, record.ran_as
        assert booking is not None
        server, start_s = fleet.servers.get(record.ran_on or ""), booking.start_s
        open_s = self.closed.until_s if self.closed else -inf
        if server and not record.report and record.state != "cancelled":
            # It is booked at its whole cap, so tasks would seem to overlap that never did.
            return
        waited = record.release_reason is not None and start_s >= open_s
        if not (waited or server or model in caps):
            return
        ran_s = min(booking.run.duration_s, booking.cut_s, DAY_S)
        if record.state == "cancelled" and record.seat and not record.seat.pace:
            ran_s = booking.cut_s
        took_s, needs_s, early = ran_s, ran_s, 1.0
        if server:
            took_s, needs_s = _on_balancer(
                record, server, ran_s, len(fleet.pools[server.settings.model].servers), now
            )
        elif (first := record.first_offer) and first.batched is None and model == record.offer.option.model:
            # The task was hurried on a faster model, which the baseline has no cause to do.
            model, run = first.option.model, record.offer.run
            took_s = needs_s = ran_s * first.run.duration_s / max(run.duration_s, 1e-9)
            early = first.run.energy_j / run.energy_j if run.energy_j else 1.0
        work, at = self._work(model), max(record.arrived_at, open_s) if waited else start_s
        if server:
            work.running.add(at, took_s, sign)
            self._own(server.name).add(start_s, ran_s, sign)
        if server or model in caps:
            _spread(work.needed, at, took_s, sign * needs_s)
        if waited:
            energy_j = sign * booking.spent_j(inf)
            whole_j = (
                energy_j + sign * record.server_j if record.report else sign * record.offer.option.energy_j
            )
            _spread(work.early_w, at, took_s, energy_j * early)
            _spread(self.late_w, start_s, ran_s, energy_j)
            _spread(self.whole_late_w, start_s, ran_s, whole_j)

    def forget(self, before_s: float) -> None:
        for work in self.models.values():
            work.forget(before_s)
        for own in self.servers.values():
            own.forget(before_s)
        for series in (self.off_w, self.late_w, self.whole_late_w):
            series.forget(before_s)

    def compact(self, before_s: float) -> None:
        """Of a single server's past, it only matters whether it ran anything."""
        for own in self.servers.values():
            own.tasks.cap(before_s, 1)

    def _own(self, server: str) -> Running:
        return self.servers.get(server) or self.servers.setdefault(server, Running())

    def _work(self, model: str) -> Work:
        return self.models.get(model) or self.models.setdefault(model, Work())


def _has_run(record: Record) -> bool:
    """Whether it has finished, or its seat has lapsed."""
    if record.state == "released":
        return record.seat is not None and record.seat.pace is not None
    return record.booking is not None


def _on_balancer(
    record: Record, server: Server, ran_s: float, servers: int, now: float
) -> tuple[float, float]:
    """How long the task runs behind the balancer, and the seconds of a server that it needs in a full batch.

    The batch that it met is spread over all servers. That of a task which waited was of thinkwatt's making,
    so it is taken to run alone, which understates how long the baseline's servers are busy.
    """
    settings = server.settings
    tokens = ran_s / server.pace(record, now).seconds_per_token
    took_s = tokens / settings.tokens_per_s(1)
    if record.release_reason is None:
        slowed_s = ran_s - tokens * settings.seconds_per_token
        took_s = max(took_s, ran_s - slowed_s * (1.0 - 1.0 / servers))
    return took_s, tokens / settings.tokens_per_s(settings.max_concurrent) / settings.max_concurrent


def _spread(rates: Rates, start_s: float, duration_s: float, amount: float) -> None:
    end_s = start_s + max(duration_s, _SHORTEST_S)
    rates.add(start_s, end_s, amount / (end_s - start_s))
