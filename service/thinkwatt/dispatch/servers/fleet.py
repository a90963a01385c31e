"""All of a site's servers, kept in step with its tasks."""

from collections import defaultdict
from collections.abc import Iterable
from math import inf

from msgspec import Struct, field
from msgspec.structs import replace

from thinkwatt.dispatch.events import ServerChanged
from thinkwatt.dispatch.record import Record, Report
from thinkwatt.dispatch.servers.lapses import Lapses
from thinkwatt.dispatch.servers.pool import Pool
from thinkwatt.dispatch.servers.power import Power, PowerState
from thinkwatt.dispatch.servers.server import Server, ServerState
from thinkwatt.dispatch.servers.settings import ServerSettings
from thinkwatt.dispatch.settings import SiteSettings
from thinkwatt.dispatch.urgent import UrgentLoad
from thinkwatt.energy.ledger import Ledger
from thinkwatt.errors import Refusal, some_of


class FleetState(Struct):
    servers: dict[str, ServerState] = {}
    power: PowerState = field(default_factory=PowerState)


class Fleet:
    """A task holds its seat until it finishes, or until its `hold_s` is over and the seat lapses."""

    def __init__(
        self,
        settings: SiteSettings,
        state: FleetState,
        urgent_loads: dict[str, UrgentLoad],
        records: Iterable[Record],
        ledger: Ledger,
        now: float | None,
    ) -> None:
        self.state, self._now, self._has_begun = state, now or 0.0, now is not None
        state.servers = {each.name: _carried_over(state, each, now) for each in settings.servers}
        by_model = defaultdict[str, list[ServerSettings]](list)
        for each in settings.servers:
            by_model[each.model].append(each)
        self.pools = {
            model: Pool(servers, state.servers, urgent_loads[model], settings.urgent_share, self._now)
            for model, servers in by_model.items()
        }
        self.switchable = any(pool.switchable for pool in self.pools.values())
        named = {server.name: server for pool in self.pools.values() for server in pool.servers}
        self.servers = {name: named[name] for name in state.servers}
        self.lapses = Lapses()
        for record in records if self.servers else ():
            if server := self.server_of(record):
                self._count(server, record, 1)
        self.power = Power(state.power, ledger, self.servers.values())

    def find(self, name: str) -> Server:
        if (server := self.servers.get(name)) is None:
            raise Refusal(
                "unknown_server", f"there is no server {name!r}; the site has {some_of(self.servers)}"
            )
        return server

    def server_of(self, record: Record) -> Server | None:
        """None also if the site file no longer has the task's server, or gives it another model."""
        server = self.servers.get(record.offer.server or "")
        return server if server and server.has(record) else None

    def server_that_ran(self, record: Record, report: Report) -> Server | None:
        """The one that the report names; or else the task's own, unless another model ran."""
        if report.server is not None:
            return self.servers.get(report.server)
        return self.server_of(record) if report.model in (None, record.offer.option.model) else None

    def load_w(self) -> float:
        """The servers' whole draw, by their figures."""
        return self.power.draw_w + sum(server.own_token_w() for server in self.servers.values())

    def advance(self, now: float) -> None:
        if not self._has_begun:
            self._has_begun = True
            for state in self.state.servers.values():
                state.idle_from = state.added_at = now
        self._now = max(self._now, now)

    def next_to_lapse(self) -> Record:
        """The task as it stands once its seat has lapsed."""
        until, record = self.lapses.next_at, self.lapses.first()
        assert record.seat is not None
        pace = self.servers[record.offer.server or ""].pace(record, until)
        return replace(record, seat=replace(record.seat, pace=pace))

    def follow(self, old: Record | None, new: Record) -> None:
        """Call it when a task is added, or replaced with its next state."""
        if old and (server := self.server_of(old)):
            if _is_seated(old):
                self._unseat(server, old, new)
            else:
                self._count(server, old, -1)
        if server := self.server_of(new):
            if _is_seated(new):
                self._seat(server, new)
            else:
                self._count(server, new, 1)
        if old and new.state == "settled":
            self._settle(old, new)

    def reserve(self, record: Record, change: int) -> None:
        """Count a waiting task's reservation in or out."""
        if server := self.server_of(record):
            self._count(server, record, change)

    def change(self, event: ServerChanged) -> None:
        server, now = self.find(event.name), self._now
        state, was_busy, was_up = server.state, server.batch > 0, server.is_up
        server.run_clocks(now)
        state.up = state.up if event.up is None else event.up
        state.healthy = state.healthy if event.healthy is None else event.healthy
        if event.foreign is not None:
            state.ran_until = max(state.ran_until, now) if state.foreign else state.ran_until
            state.foreign, server.batch = event.foreign, server.running + event.foreign
        if server.is_up and not was_up:
            state.awake_at, state.failed_at = min(state.awake_at, now), -inf
        if event.wanted is not None and event.wanted != state.wanted:
            _switch(server, event.wanted, now)
        self.power.follow(server, was_busy, now)

    def _seat(self, server: Server, record: Record) -> None:
        state, was_busy, now = server.state, server.batch > 0, self._now
        server.run_clocks(now)
        self._count(server, record, 1)
        state.expected_until = max(state.expected_until, now + record.offer.run.duration_s)
        if record.seat and record.seat.limit < server.settings.max_concurrent:
            state.limited_until = max(state.limited_until, now + record.offer.hold_s)
        self.power.follow(server, was_busy, now)

    def _unseat(self, server: Server, old: Record, new: Record) -> None:
        state, now = server.state, self._now
        server.run_clocks(now)
        self._count(server, old, -1)
        if new.state in ("released", "expired"):
            state.lapsed += 1
            state.presumed_until = max(state.presumed_until, min(_end_s(new), _lapse_s(old)))
        elif new.report is None or self.server_that_ran(old, new.report) is server:
            # A report may say that the run ends later, but not that it outlasts its seat.
            state.ran_until = max(state.ran_until, min(_end_s(new), max(now, _lapse_s(old))))
        self.power.follow(server, True, now)

    def _settle(self, old: Record, new: Record) -> None:
        """Book the busy time of a run that was not where, or not as long as, its seat said."""
        assert new.report is not None
        assert new.booking is not None
        server = self.server_that_ran(old, new.report)
        if server and not (_is_seated(old) and server.has(old)):
            had_lapsed = old.seat is not None and server.has(old)
            self.power.ran_unseated(server, new.booking.start_s, min(_end_s(new), self._now), had_lapsed)

    def _count(self, server: Server, record: Record, change: int) -> None:
        if record.state == "waiting":
            server.reserved += change
            start_s = record.start_by
        elif record.seat and record.booking and _is_seated(record):
            urgent, start_s = record.offer.is_urgent, record.booking.start_s
            server.count(record.seat, urgent, change)
            self.pools[server.settings.model].urgent += change * urgent
            if change > 0:
                self.lapses.add(start_s + record.offer.hold_s, record)
            else:
                self.lapses.remove(record)
        else:
            return
        server.hold(record.serial, start_s, record.offer.hold_s, change, self._now)


def _carried_over(fleet: FleetState, settings: ServerSettings, now: float | None) -> ServerState:
    """The server's state, less what its new settings no longer keep up to date."""
    since = -inf if now is None else now
    state = fleet.servers.get(settings.name) or ServerState(added_at=since, idle_from=since)
    if not settings.health_checked:
        state.healthy, state.foreign = True, 0
    if settings.off_w is None:
        state.wanted = True
    return state


def _switch(server: Server, wanted: bool, now: float) -> None:
    state = server.state
    if wanted:
        state.wanted, state.awake_at = True, now + server.settings.wake_s
        state.wakes += 1
    elif not server.batch and server.settings.off_w is not None:
        state.wanted = False
        if not server.is_up:
            state.failed_at = now


def _is_seated(record: Record) -> bool:
    return record.state == "released" and record.seat is not None and record.seat.pace is None


def _lapse_s(record: Record) -> float:
    assert record.booking is not None
    return record.booking.start_s + record.offer.hold_s


def _end_s(record: Record) -> float:
    """When the run ends, as booked. One that was cancelled while it held its seat ran until then."""
    booking = record.booking
    assert booking is not None
    return booking.start_s + (booking.cut_s if record.state == "cancelled" else booking.run.duration_s)
