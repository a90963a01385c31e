"""The site's energy accounts, settled as far as its meters have reported.

At every moment: initial charge + harvested + deficit + reanchored = battery + consumed + curtailed + lost.
"""

from bisect import insort
from copy import copy, deepcopy
from math import ceil, floor, inf

import numpy as np
from msgspec import Struct, field

from thinkwatt.energy.battery import Battery, Flows
from thinkwatt.energy.drift import Drift, History
from thinkwatt.energy.harvest import Harvest, Sources, by_slot
from thinkwatt.energy.load import Booking, Load, LoadState
from thinkwatt.energy.profile import Floats
from thinkwatt.energy.readings import Reading, Verdict
from thinkwatt.errors import Refusal

_CHUNK_SLOTS = 65_536
_LEVEL_SLOTS = 3600
_ESTIMATE_STEPS = 64
# A first reading with a wrong date must not bill the base load since then.
_BACKDATING_S = 86_400.0
_USUAL_SUPPLY_S = 7200.0
_RECENT_WORK_S = 86_400.0


class LedgerSettings(Struct, frozen=True):
    """`slot_s` and `battery_initial_j` are fixed by the first task or reading; the rest may change."""

    slot_s: float = 1.0
    battery: Battery = Battery()
    battery_initial_j: float = 0.0
    base_load_w: float = 0.0
    sources: Sources = field(default_factory=Sources)
    estimate_window_s: float = 604_800.0


class Totals(Flows):
    """Only the charge and `reanchored_j` ever fall: consumption is `charged_j` less `refunded_j`.

    `overcredited_j` is harvest that a late reading disproved, to be withheld from the next harvest.
    """

    harvested_j: float = 0.0
    charged_j: float = 0.0
    refunded_j: float = 0.0
    reanchored_j: float = 0.0
    overcredited_j: float = 0.0

    @property
    def consumed_j(self) -> float:
        return self.charged_j - self.refunded_j


class Estimate(Struct, frozen=True):
    """The ledger carried from `settled_until` to now, with each live meter held at its latest power.

    `load_w` is that of the last whole slot; `committed_j` is what running tasks have yet to draw.
    `usual_supply_w` is a mean over about two hours, and `recent_work_j` is what tasks drew in about a day.
    """

    battery_j: float
    deficit_j: float
    curtailed_j: float
    supply_w: float
    load_w: float
    committed_j: float
    usual_supply_w: float
    recent_work_j: float


class Books(Struct):
    """`levels_j` is the charge at the start of the latest settled slots, for a battery reading that is late.

    `anchors` are measured charges by slot, waiting for the ledger; `load_j` is the last settled slot's.
    """

    totals: Totals = field(default_factory=Totals)
    harvest: Harvest = field(default_factory=Harvest)
    history: History = field(default_factory=History)
    origin_slot: int | None = None
    anchors: list[tuple[int, float]] = []
    levels_j: list[float] = []
    load_j: float = 0.0
    faded_supply_j: float = 0.0
    faded_work_j: float = 0.0
    anchored_s: float = -inf


class LedgerState(Struct):
    settings: LedgerSettings
    books: Books
    load: LoadState | None = None


class Ledger:
    def __init__(self, state: LedgerState) -> None:
        self.settings = state.settings
        self._books = state.books
        self._load = Load(self.settings.slot_s, state.load)
        self.totals = state.books.totals
        self.harvest = state.books.harvest
        self.history = state.books.history

    @classmethod
    def new(cls, settings: LedgerSettings) -> "Ledger":
        return cls(LedgerState(settings, Books(Totals(battery_j=settings.battery_initial_j))))

    def state(self) -> LedgerState:
        return LedgerState(self.settings, deepcopy(self._books), self._load.state())

    @property
    def settled_until(self) -> float | None:
        """None until the first task or reading."""
        return None if self._books.origin_slot is None else self._load.first_slot * self.settings.slot_s

    def configure(self, settings: LedgerSettings) -> None:
        """New settings govern the slots not yet settled. Charge that no longer fits is curtailed."""
        self.settings = settings
        excess_j = self.totals.battery_j - settings.battery.capacity_j
        if excess_j > 0.0:
            self.totals.curtailed_j += excess_j
            self.totals.battery_j -= excess_j

    def book(self, booking: Booking, instead_of: Booking | None = None) -> None:
        """Settled slots are never reopened: a change to them is charged or refunded at once."""
        if self._books.origin_slot is None:
            self._begin(booking.start_s)
        change_j = 0.0 if instead_of is None else -self._load.withdraw(instead_of)
        change_j += self._load.book(booking)
        if change_j:
            self.totals.charged_j += max(change_j, 0.0)
            self.totals.refunded_j += max(-change_j, 0.0)
            anchored_s = self._books.anchored_s
            measured_j = booking.spent_j(anchored_s) - (instead_of.spent_j(anchored_s) if instead_of else 0.0)
            self._correct(-change_j, -measured_j)
            self.history.open_j -= change_j

    def read(self, reading: Reading, now: float) -> Verdict:
        """Take a reading in, or refuse it and move nothing. `advance` then settles what it covers."""
        if reading.kind == "battery_j":
            return self._read_charge(reading, now)
        verdict, segments = self.harvest.read(reading, self.settings.sources, now)
        self._begin(max(reading.at, now - _BACKDATING_S) - reading.interval_s)
        slot_s = self.settings.slot_s
        settled_s = self._load.first_slot * slot_s
        for segment in segments:
            if late_j := segment.within(-inf, settled_s):
                credit_j = self._net_of_overcredit(np.array([late_j])).item()
                self.totals.harvested_j += credit_j
                self._correct(credit_j, credit_j * segment.within(-inf, self._books.anchored_s) / late_j)
                ages_s = settled_s - segment.start_s, max(settled_s - segment.end_s, 0.0)
                self.history.amend(late_j, ages_s[0] / slot_s, ages_s[1] / slot_s)
            if segment.end_s > settled_s and segment.energy_j:
                self.harvest.unsettled.append(segment)
        return verdict

    def would_accept(self, reading: Reading, now: float) -> bool:
        meters, meter = self.harvest.meters, self.harvest.meters.get(reading.source)
        harvest = Harvest(
            meters | ({reading.source: meter.copy()} if meter else {}), dict(self.harvest.charges)
        )
        try:
            Ledger(LedgerState(self.settings, Books(harvest=harvest))).read(reading, now)
        except Refusal:
            return False
        return True

    def advance(self, now: float) -> None:
        books, slot_s = self._books, self.settings.slot_s
        if books.origin_slot is None:
            return
        settled_s, origin_s = self._load.first_slot * slot_s, books.origin_slot * slot_s
        until = self._slot(self.harvest.known_until(settled_s, origin_s, self.settings.sources, now))
        while True:
            while books.anchors and books.anchors[0][0] <= self._load.first_slot:
                self._anchor(*books.anchors.pop(0))
            stop = min(until, self._load.first_slot + _CHUNK_SLOTS, *(slot for slot, _ in books.anchors[:1]))
            if stop <= self._load.first_slot:
                break
            self._settle(stop)
        self._load.keep_up(self._slot(now))

    def drift(self) -> Drift:
        return self.history.estimate(self.settings.slot_s)

    def estimate(self, now: float) -> Estimate:
        settings, flows, first = self.settings, copy(self.totals), self._load.first_slot
        last = first if self._books.origin_slot is None else max(first, self._slot(now))
        load_j = self._load.until(last)
        committed_j = max(self._load.unsettled_j - load_j.sum().item(), 0.0)
        guesses = self.harvest.guessed(first * settings.slot_s, settings.sources, last * settings.slot_s)
        net_j = by_slot(self.harvest.unsettled + guesses, first, last, settings.slot_s) - load_j
        net_j -= settings.base_load_w * settings.slot_s
        measured = [anchor for anchor in self._books.anchors if anchor[0] <= last][-1:]
        for slot, charge_j in measured:
            self._coarsely(flows, net_j[: slot - first])
            flows.battery_j, net_j = charge_j, net_j[slot - first :]
        self._coarsely(flows, net_j)
        load_w = (load_j[-1].item() if len(load_j) else self._books.load_j) / settings.slot_s
        supply_w = self.harvest.power_w(settings.sources, now)
        return Estimate(
            flows.battery_j,
            flows.deficit_j,
            flows.curtailed_j,
            supply_w,
            load_w + settings.base_load_w,
            committed_j,
            self._books.faded_supply_j / _USUAL_SUPPLY_S,
            self._books.faded_work_j + load_j.sum().item(),
        )

    def _correct(self, net_j: float, measured_j: float) -> None:
        """Book late energy, of which `measured_j` predates a battery reading and so is in the charge."""
        self.totals.reanchored_j -= measured_j
        self.settings.battery.run(self.totals, [net_j - measured_j], 0.0)

    def _coarsely(self, flows: Flows, net_j: Floats) -> None:
        if len(net_j):
            steps = np.add.reduceat(net_j, np.arange(0, len(net_j), ceil(len(net_j) / _ESTIMATE_STEPS)))
            self.settings.battery.run(flows, steps.tolist(), len(net_j) * self.settings.slot_s / len(steps))

    def _slot(self, at: float) -> int:
        # The microsecond covers the rounding of a Unix time.
        return floor((at + 1e-6) / self.settings.slot_s)

    def _begin(self, at: float) -> None:
        """The ledger starts at the earliest time that it hears of before it first settles."""
        slot, origin = floor(at / self.settings.slot_s), self._books.origin_slot
        if origin is None or slot < origin == self._load.first_slot:
            self._books.origin_slot = slot
            self._load.restart_at(slot)

    def _settle(self, until: int) -> None:
        settings, books, first = self.settings, self._books, self._load.first_slot
        load_j = self._load.take(until)
        books.load_j = load_j[-1].item()
        books.faded_work_j = _faded(books.faded_work_j, load_j, settings.slot_s / _RECENT_WORK_S)
        load_j += settings.base_load_w * settings.slot_s
        measured_j = by_slot(self.harvest.unsettled, first, until, settings.slot_s)
        self.harvest.unsettled = [
            each for each in self.harvest.unsettled if each.end_s > until * settings.slot_s
        ]
        supply_j = self._net_of_overcredit(measured_j)
        books.faded_supply_j = _faded(books.faded_supply_j, supply_j, settings.slot_s / _USUAL_SUPPLY_S)
        self.totals.harvested_j += supply_j.sum().item()
        self.totals.charged_j += load_j.sum().item()
        net_j = supply_j - load_j
        if len(net_j) == _CHUNK_SLOTS and net_j.min() == net_j.max():
            # Long downtime passes in big steps, which only leakage could tell from small ones.
            self._coarsely(self.totals, net_j)
            books.levels_j.clear()
        else:
            books.levels_j.append(self.totals.battery_j)
            books.levels_j += settings.battery.run(self.totals, net_j.tolist(), settings.slot_s)[:-1]
            del books.levels_j[:-_LEVEL_SLOTS]
        self.history.extend(measured_j - load_j, settings.estimate_window_s / settings.slot_s)

    def _net_of_overcredit(self, supply_j: Floats) -> Floats:
        if not self.totals.overcredited_j and supply_j.min() >= 0.0:
            return supply_j
        balance_j = np.cumsum(supply_j) - self.totals.overcredited_j
        credited_j = np.maximum.accumulate(np.maximum(balance_j, 0.0))
        self.totals.overcredited_j = (credited_j[-1] - balance_j[-1]).item()
        return np.diff(credited_j, prepend=0.0)

    def _read_charge(self, reading: Reading, now: float) -> Verdict:
        previous = self.harvest.charges.get(reading.source)
        if previous and reading.at <= previous.at:
            return "duplicate" if reading.at == previous.at else "late"
        charge_j = self.harvest.measured_charge_j(reading, self.settings.sources, now)
        capacity_j = self.settings.battery.capacity_j
        # Battery monitors read a little over their nameplate when full.
        if charge_j > capacity_j * 1.1:
            detail = f"battery_j: a charge of {charge_j:g} J exceeds battery_capacity_j, {capacity_j:g} J"
            raise Refusal("implausible_reading", f"{detail} (source {reading.source!r})")
        self._begin(max(reading.at, now - _BACKDATING_S))
        slot = self._slot(reading.at)
        if slot < self._load.first_slot - len(self._books.levels_j):
            return "late"
        self.harvest.charges[reading.source] = reading
        insort(self._books.anchors, (slot, min(charge_j, capacity_j)), key=lambda anchor: anchor[0])
        return "accepted"

    def _anchor(self, slot: int, charge_j: float) -> None:
        """Shift the charge by the error that the ledger had at the moment of measurement."""
        totals, levels_j = self.totals, self._books.levels_j
        age = min(self._load.first_slot - slot, len(levels_j))
        error_j = charge_j - (levels_j[-age] if age else totals.battery_j)
        anchored_j = min(max(totals.battery_j + error_j, 0.0), self.settings.battery.capacity_j)
        totals.reanchored_j += anchored_j - totals.battery_j
        totals.battery_j = anchored_j
        self._books.anchored_s = max(self._books.anchored_s, slot * self.settings.slot_s)
        if age:
            levels_j[-age:] = [level_j + error_j for level_j in levels_j[-age:]]


def _faded(total_j: float, energy_j: Floats, fading_per_slot: float) -> float:
    """An exponentially fading sum, carried over more slots."""
    weights = np.exp(np.arange(-len(energy_j), 1) * fading_per_slot)
    return float(total_j * weights[0] + energy_j @ weights[1:])
