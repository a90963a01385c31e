"""One server: whether it can take work, and how much."""

from collections import Counter
from math import inf

from msgspec import Struct

from thinkwatt.dispatch.occupancy import Occupancy
from thinkwatt.dispatch.record import Pace, Record, Seat
from thinkwatt.dispatch.servers.settings import ServerSettings

# Over a shorter time, the clocks' differences are mostly rounding.
_LEAST_SPAN_S = 1e-3


class ServerState(Struct):
    """What does not follow from the task records.

    `up` is the operator's word, and `healthy` the health check's. `foreign` tasks are those that the engine
    runs for others. A server that was switched off takes work from `awake_at`.

    Two clocks run while it is busy, from `added_at` and as of `clocks_at`: the `tokens` that a task would
    have been given, and the seconds of `busy_w` that it would have borne. A task's part of either is a
    difference of two readings.

    Its latest idle spell ran from `idle_from` to `idle_until`. Of the tasks since `busy_from`, `ran_until` is
    the latest known end, and `expected_until` the latest expected end. The seats of `lapsed` tasks ran out
    before any report, and they are presumed to have run until `presumed_until`. Tasks that cannot bear a full
    batch hold places until `limited_until`.
    """

    up: bool = True
    healthy: bool = True
    foreign: int = 0
    wanted: bool = True
    awake_at: float = -inf
    failed_at: float = -inf
    wakes: int = 0
    added_at: float = -inf
    clocks_at: float = 0.0
    tokens: float = 0.0
    borne_s: float = 0.0
    idle_from: float = -inf
    idle_until: float = inf
    busy_from: float = -inf
    ran_until: float = -inf
    expected_until: float = -inf
    lapsed: int = 0
    presumed_until: float = -inf
    limited_until: float = -inf


class Server:
    """`limit` is the largest batch that every running task can bear, and `batch` counts foreign tasks too.

    Of the `running` tasks, the `urgent` could not wait and the `tight` cannot bear a full batch. `occupancy`
    holds the places of running tasks, and of the `reserved` ones that wait to start here.
    """

    def __init__(self, settings: ServerSettings, state: ServerState, reservable: int, now: float) -> None:
        self.name, self.settings, self.state = settings.name, settings, state
        self.reservable = reservable
        self._occupancy = Occupancy(reservable, now)
        self._unposted: dict[int, tuple[float, float]] = {}
        self._now = now
        self.running = self.urgent = self.tight = self.reserved = 0
        self.batch, self.limit = state.foreign, settings.max_concurrent
        self._limits = Counter[int]()

    @property
    def occupancy(self) -> Occupancy:
        """It is brought up to date only when it is read. Most tasks end before any reservation needs it."""
        self._occupancy.advance(self._now)
        for start_s, hold_s in self._unposted.values():
            self._occupancy.add(start_s, hold_s)
        self._unposted.clear()
        return self._occupancy

    def hold(self, serial: int, start_s: float, hold_s: float, change: int, now: float) -> None:
        self._now = now
        if change > 0:
            self._unposted[serial] = start_s, hold_s
        elif self._unposted.pop(serial, None) is None:
            self.occupancy.add(start_s, hold_s, -1)

    @property
    def is_up(self) -> bool:
        return self.state.up and self.state.healthy

    def is_ready(self, now: float) -> bool:
        state = self.state
        return state.up and state.healthy and state.wanted and now >= state.awake_at

    def has_failed(self, now: float) -> bool:
        """Whether it is down when it should be on."""
        return self.state.wanted and not self.is_up and now >= self.state.awake_at

    def room(self, limit: int, start_s: float, hold_s: float) -> int:
        """How many more tasks that bear a batch of `limit` could start then, beside those reserved."""
        return min(self.limit, limit) - self.state.foreign - self.occupancy.peak(start_s, hold_s)

    def latest_start(self, now: float, latest_s: float, hold_s: float) -> float | None:
        """For a task that bears a full batch, and that is to start here whatever happens meanwhile."""
        state = self.state
        start_s = self.occupancy.latest_start(now, latest_s, hold_s) if self.reservable else None
        if start_s is None or start_s < (state.awake_at if state.wanted else now + self.settings.wake_s):
            return None
        # Foreign load is taken to last as long as a run of the site's own.
        is_near = start_s < state.limited_until or (state.foreign > 0 and start_s < now + hold_s)
        return None if is_near and self.room(self.limit, start_s, hold_s) <= 0 else start_s

    def draw_w(self) -> float:
        """All but the tokens of the site's own tasks, which are booked with those tasks."""
        settings, state = self.settings, self.state
        if state.foreign:
            return settings.busy_w + settings.token_w(self.batch) * state.foreign / self.batch
        if self.batch:
            return settings.busy_w
        # An unwanted server is taken to be off, unless its health check shows that it was left on.
        if settings.off_w is None or state.wanted or (settings.health_checked and state.healthy):
            return settings.idle_w
        return settings.off_w

    def own_token_w(self) -> float:
        return self.settings.token_w(self.batch) * self.running / self.batch if self.running else 0.0

    def clocks(self, now: float) -> tuple[float, float]:
        state, batch = self.state, self.batch
        if not batch:
            return state.tokens, state.borne_s
        passed_s = max(now - state.clocks_at, 0.0)
        return state.tokens + passed_s * self.settings.tokens_per_s(batch), state.borne_s + passed_s / batch

    def run_clocks(self, now: float) -> None:
        """Call it before the batch changes."""
        state = self.state
        state.tokens, state.borne_s = self.clocks(now)
        state.clocks_at = now

    def pace(self, record: Record, now: float) -> Pace:
        """What a task has met here so far; or, if it never had a seat here, what it would meet now."""
        seat, booking = record.seat, record.booking
        if seat is None or booking is None or not self.has(record):
            return self._pace_in(self.batch + 1)
        if seat.pace:
            return seat.pace
        if (span_s := now - booking.start_s) >= _LEAST_SPAN_S and booking.start_s >= self.state.added_at:
            tokens, borne_s = self.clocks(now)
            if tokens > seat.tokens:
                return Pace(span_s / (tokens - seat.tokens), (borne_s - seat.borne_s) / span_s)
        return self._pace_in(max(self.batch, 1))

    def has(self, record: Record) -> bool:
        """Whether the task was sent here. A reload may since have given the name to another model."""
        return record.offer.server == self.name and record.offer.option.model == self.settings.model

    def _pace_in(self, batch: int) -> Pace:
        return Pace(1.0 / self.settings.tokens_per_s(batch), 1.0 / batch)

    def count(self, seat: Seat, urgent: bool, change: int) -> None:
        """Count a running task in or out."""
        self.running += change
        self.batch += change
        self.urgent += change * urgent
        if seat.limit < self.settings.max_concurrent:
            self.tight += change
            self._limits[seat.limit] += change
            if not self._limits[seat.limit]:
                del self._limits[seat.limit]
            self.limit = min(self._limits, default=self.settings.max_concurrent)
