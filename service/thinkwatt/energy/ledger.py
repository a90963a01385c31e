"""The site's energy accounts, settled as far as its meters have reported.

At every moment: initial charge + harvested + deficit + reanchored = battery + consumed + curtailed + lost.
"""

from bisect import insort
from copy import copy, deepcopy
from math import ceil, floor, inf

import numpy as np
from msgspec import Struct

from thinkwatt.energy.balance import DEADBAND, Slots, balance
from thinkwatt.energy.battery import Flows
from thinkwatt.energy.books import Books, LedgerSettings, Totals, withheld
from thinkwatt.energy.channel import Metered
from thinkwatt.energy.charge import is_credible
from thinkwatt.energy.drift import Drift
from thinkwatt.energy.harvest import Harvest, by_slot, meter_key
from thinkwatt.energy.late import Late
from thinkwatt.energy.load import Booking, Load, LoadState
from thinkwatt.energy.profile import Floats
from thinkwatt.energy.readings import Reading, Segment, Verdict
from thinkwatt.errors import Refusal

__all__ = ["Books", "Estimate", "Ledger", "LedgerSettings", "LedgerState", "Totals"]

_CHUNK_SLOTS = 65_536
_LEVEL_SLOTS = 3600
_ESTIMATE_STEPS = 64
# A first reading with a wrong date must not bill the base load since then.
_BACKDATING_S = 86_400.0
_USUAL_SUPPLY_S = 7200.0
_RECENT_WORK_S = 86_400.0
_FACTOR_S, _MOST_FACTOR = 3600.0, 4.0
# The load factor starts from this much agreement, to which it returns when the meter falls silent.
_FACTOR_PRIOR_J = 1000.0
_FULL = 0.99
_UNMODELLED_S = 300.0


class Estimate(Struct, frozen=True):
    """The ledger carried from `settled_until` to now, with each live supply held at its latest power.

    All of it is the whole site's, after `pue` and the load factor. `load_w` is the meters' or else that of
    the last whole slot; `committed_j` is what running tasks have yet to draw.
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
        self.timetable = state.books.timetable

    @classmethod
    def new(cls, settings: LedgerSettings) -> "Ledger":
        return cls(LedgerState(settings, Books(Totals(battery_j=settings.battery_initial_j))))

    def state(self) -> LedgerState:
        return LedgerState(self.settings, deepcopy(self._books), self._load.state())

    @property
    def settled_until(self) -> float | None:
        """None until the first task or reading."""
        return None if self._books.origin_slot is None else self._load.first_slot * self.settings.slot_s

    @property
    def load_factor(self) -> float:
        """Measured over booked load, in about the last hour. It is 1 with no load meter."""
        books = self._books
        factor = (books.faded_metered_j + _FACTOR_PRIOR_J) / (books.faded_modelled_j + _FACTOR_PRIOR_J)
        return min(max(factor, 1.0 / _MOST_FACTOR), _MOST_FACTOR)

    @property
    def overhead(self) -> float:
        """What the site draws for each joule that is booked."""
        return self.settings.pue * self.load_factor

    @property
    def base_w(self) -> float:
        """What the site draws besides its bookings, with any load that only the grid meter has shown."""
        unmodelled_w = max(self._books.faded_unmodelled_j, 0.0) / _UNMODELLED_S
        return self.settings.base_load_w * self.overhead + unmodelled_w

    def configure(self, settings: LedgerSettings) -> None:
        """New settings govern the slots not yet settled. Charge that no longer fits is curtailed."""
        self.settings = settings
        self.harvest.configure(settings.sources)
        books, measured = self._books, settings.sources.measures.values()
        if "load" not in measured:
            books.load.unsettled, books.faded_metered_j, books.faded_modelled_j = [], 0.0, 0.0
        if "grid" not in measured:
            books.grid.unsettled, books.faded_unmodelled_j = [], 0.0
        excess_j = self.totals.battery_j - settings.battery.capacity_j
        if excess_j > 0.0:
            self.totals.curtailed_j += excess_j
            self.totals.battery_j -= excess_j

    def book(self, booking: Booking, instead_of: Booking | None = None) -> None:
        """Settled slots are never reopened: a change to them is charged or refunded at once.

        In time that a load meter covered, it changes only the model's side of the comparison.
        """
        if self._books.origin_slot is None:
            self._begin(booking.start_s)
        change_j = 0.0 if instead_of is None else -self._load.withdraw(instead_of)
        change_j += self._load.book(booking)
        if change_j:
            deficit_j = self.totals.deficit_j
            self._late().booking(booking, instead_of, change_j)
            self._bought_late(deficit_j, booking.start_s, booking.start_s + booking.run.duration_s)

    def read(self, reading: Reading, now: float) -> Verdict:
        """Take a reading in, or refuse it and move nothing. `advance` then settles what it covers."""
        if reading.kind == "battery_j":
            return self._read_charge(reading, now)
        verdict, segments = self.harvest.read(reading, self.settings.sources, now)
        self._begin(max(reading.at, now - _BACKDATING_S) - reading.interval_s)
        books, meter = self._books, self.harvest.meters[meter_key(reading)]
        unsettled, take_late = {
            "supply": (self.harvest.unsettled, Late.supply),
            "load": (books.load.unsettled, Late.load),
            "grid": (books.grid.unsettled, Late.grid),
        }[meter.measures]
        settled_s = self._load.first_slot * self.settings.slot_s
        for segment in segments:
            if segment.start_s < settled_s:
                late = Segment(
                    segment.start_s, min(segment.end_s, settled_s), segment.within(-inf, settled_s)
                )
                deficit_j = self.totals.deficit_j
                take_late(self._late(), late)
                self._bought_late(deficit_j, late.start_s, late.end_s)
            if segment.end_s > settled_s and segment.energy_j:
                unsettled.append(segment)
        if meter.signed and verdict == "accepted" and reading.at == meter.latest_at:
            load_j = self._load.until(max(self._slot(min(reading.at, now)), self._load.first_slot))
            load_j = load_j[-max(round(reading.interval_s / self.settings.slot_s), 1) :]
            books.load_at_grid_w = (
                load_j.mean().item() if len(load_j) else books.load_j
            ) / self.settings.slot_s
        return verdict

    def would_accept(self, reading: Reading, now: float) -> bool:
        known, key = self.harvest, meter_key(reading)
        meters = known.meters | ({key: known.meters[key].copy()} if key in known.meters else {})
        harvest = Harvest(meters, dict(known.charges), doubted_charges=dict(known.doubted_charges))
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
        slot_s, sources, overhead = settings.slot_s, settings.sources, self.overhead
        last = first if self._books.origin_slot is None else max(first, self._slot(now))
        booked_j = self._load.until(last)
        committed_j = max(self._load.unsettled_j - booked_j.sum().item(), 0.0)
        guesses = self.harvest.guessed(first * slot_s, sources, last * slot_s)
        supply_j = by_slot(self.harvest.unsettled + guesses, first, last, slot_s)
        load_j = booked_j * overhead + self.base_w * slot_s
        metered_w = self.harvest.power_w(sources, now)
        supply_w, _ = self.supply_w(metered_w, now)
        if load := self._books.metered("load", settings, first, last):
            load_j = load.energy_j * settings.pue + load.stand_in_j(load_j / settings.pue) * settings.pue
        if grid := self._books.metered("grid", settings, first, last):
            supply_j += (supply_w - metered_w) * slot_s * (1.0 - grid.some)
        slots, start = self._slots(supply_j, load_j, load, grid, first) if grid else None, 0
        for slot, charge_j in [anchor for anchor in self._books.anchors if anchor[0] <= last][-1:]:
            start = max(slot - first, 0)
            self._roughly(flows, supply_j - load_j, slots, slice(0, start))
            flows.battery_j = charge_j
        self._roughly(flows, supply_j - load_j, slots, slice(start, None))
        booked_w = (booked_j[-1].item() if len(booked_j) else self._books.load_j) / slot_s
        load_w = self.harvest.whole_power_w("load", sources, now)
        return Estimate(
            battery_j=flows.battery_j,
            deficit_j=flows.deficit_j,
            curtailed_j=flows.curtailed_j,
            supply_w=supply_w,
            load_w=booked_w * overhead + self.base_w if load_w is None else load_w * settings.pue,
            committed_j=committed_j * overhead,
            usual_supply_w=self._books.faded_supply_j / _USUAL_SUPPLY_S,
            recent_work_j=(self._books.faded_work_j + booked_j.sum().item()) * overhead,
        )

    def supply_w(self, metered_w: float, now: float) -> tuple[float, float]:
        """The supply meters' power as a signed grid meter corrects it, and the part that is not being stored.

        Load less import is supply, unless the battery is part of it. So beside a battery that could be
        discharging, only a clear export counts.
        """
        settings, books = self.settings, self._books
        if not settings.sources.measures:
            return metered_w, 0.0
        grid_w = self.harvest.whole_power_w("grid", settings.sources, now)
        if grid_w is None or not books.signed:
            return metered_w, 0.0
        battery, charge_j = settings.battery, self.totals.battery_j
        load_w = books.load_at_grid_w * self.overhead + self.base_w
        implied_w = max(load_w - grid_w, 0.0)
        if battery.capacity_j <= battery.reserve_j:
            return implied_w, implied_w
        idle = not battery.usable_j(charge_j) or charge_j >= _FULL * battery.capacity_j
        if -grid_w > DEADBAND * load_w or (idle and not metered_w):
            return max(metered_w, implied_w), implied_w
        return metered_w, 0.0

    def _late(self) -> Late:
        return Late(self._books, self.settings, self._load.first_slot * self.settings.slot_s)

    def _bought_late(self, deficit_before_j: float, start_s: float, end_s: float) -> None:
        if bought_j := self.totals.deficit_j - deficit_before_j:
            end_s = min(end_s, self._load.first_slot * self.settings.slot_s)
            self.timetable.bought.add(min(start_s, end_s), end_s, np.array([bought_j]))

    def _slots(
        self, supply_j: Floats, load_j: Floats, load: Metered | None, grid: Metered, first: int
    ) -> Slots:
        supply_metered = self._books.supply_metered(self.settings, first, first + len(load_j))
        load_metered = np.floor(load.every) if load else np.zeros(len(load_j))
        return Slots(
            supply_j,
            load_j,
            grid,
            supply_metered,
            load_metered,
            self._books.signed,
            bool(self.harvest.charges),
        )

    def _roughly(self, flows: Flows, net_j: Floats, slots: Slots | None, part: slice) -> None:
        """Carry `flows` over a part of the slots, in a bounded number of steps."""
        if not (count := len(net_j[part])):
            return
        starts = np.arange(0, count, ceil(count / _ESTIMATE_STEPS))
        step_s = count * self.settings.slot_s / len(starts)
        if slots:
            balance(self.settings.battery, flows, slots.merged(part, starts), step_s)
        else:
            self.settings.battery.run(flows, np.add.reduceat(net_j[part], starts).tolist(), step_s)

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
        settings, books, totals, first = self.settings, self._books, self.totals, self._load.first_slot
        slot_s = settings.slot_s
        load, grid = (
            self._books.metered("load", settings, first, until),
            self._books.metered("grid", settings, first, until),
        )
        load_j = self._take_load(until, load)
        measured_j = by_slot(self.harvest.unsettled, first, until, slot_s)
        self.harvest.unsettled = [each for each in self.harvest.unsettled if each.end_s > until * slot_s]
        supply_j, totals.overcredited_j = withheld(measured_j, totals.overcredited_j)
        seen_j = supply_j
        if self.harvest.charges:
            metered = books.supply_metered(settings, first, until)
            books.supply_w = measured_j[-1].item() / slot_s if metered[-1] else None
            if load and not grid and books.plateau.shows_surplus(first * slot_s, settings.battery):
                supply_j = np.where(metered, supply_j, np.maximum(supply_j, load_j))
        books.levels_j.append(totals.battery_j)
        deficit_j = totals.deficit_j
        if grid:
            supply_j, load_j = self._follow_grid(self._slots(supply_j, load_j, load, grid, first), first)
        elif until - first == _CHUNK_SLOTS and np.ptp(supply_j - load_j) == 0.0:
            # Long downtime passes in big steps, which only leakage could tell from small ones.
            self._roughly(totals, supply_j - load_j, None, slice(None))
            books.levels_j.clear()
        else:
            books.levels_j += settings.battery.run(totals, (supply_j - load_j).tolist(), slot_s)[:-1]
        levels_j = [*books.levels_j[first - until :], totals.battery_j]
        span_s = first * slot_s, until * slot_s
        self.timetable.record(span_s, supply_j, load_j, levels_j, totals.deficit_j - deficit_j)
        del books.levels_j[:-_LEVEL_SLOTS]
        if load:
            books.load.settle(load, load_j / settings.pue - load.energy_j, first, slot_s)
        books.faded_supply_j = _faded(books.faded_supply_j, supply_j, slot_s / _USUAL_SUPPLY_S)
        totals.harvested_j += supply_j.sum().item()
        totals.charged_j += load_j.sum().item()
        if supply_j is not seen_j:
            totals.inferred_j += (supply_j - seen_j).sum().item()
            measured_j = measured_j + supply_j - seen_j
        self.history.extend(measured_j - load_j, settings.estimate_window_s / slot_s)

    def _take_load(self, until: int, load: Metered | None) -> Floats:
        """The site's load in the slots up to `until`: the meters', and the model's where they are silent."""
        settings, books, totals = self.settings, self._books, self.totals
        load_j = self._load.take(until)
        books.load_j = load_j[-1].item()
        books.faded_work_j = _faded(books.faded_work_j, load_j, settings.slot_s / _RECENT_WORK_S)
        load_j += settings.base_load_w * settings.slot_s
        if books.carried_j:
            share_j = max(books.carried_j, 0.0) / len(load_j)
            load_j, owed_j = withheld(load_j + share_j, max(-books.carried_j, 0.0))
            books.carried_j = -owed_j
        if load is None:
            return load_j * settings.pue
        stand_in_j, fading = load.stand_in_j(load_j), settings.slot_s / _FACTOR_S
        totals.metered_load_j += load.energy_j.sum().item() * settings.pue
        totals.modelled_load_j += (load_j - stand_in_j).sum().item() * settings.pue
        whole = np.floor(load.every)
        books.faded_metered_j = _faded(books.faded_metered_j, load.energy_j * whole, fading)
        books.faded_modelled_j = _faded(books.faded_modelled_j, load_j * whole, fading)
        return np.maximum(load.energy_j + stand_in_j, 0.0) * settings.pue

    def _follow_grid(self, slots: Slots, first: int) -> tuple[Floats, Floats]:
        """Settle slots by the grid meter, and give the supply and the load that it implies."""
        totals, slot_s, deficit_j = self.totals, self.settings.slot_s, self.totals.deficit_j
        result = balance(self.settings.battery, totals, slots, slot_s)
        books, unmodelled_j = self._books, result.load_j - slots.load_j
        books.faded_unmodelled_j = _faded(books.faded_unmodelled_j, unmodelled_j, slot_s / _UNMODELLED_S)
        books.levels_j += result.levels_j[:-1]
        books.grid.settle(slots.grid, result.stand_in_j, first, slot_s)
        repaid_j = min(totals.overbought_j, totals.deficit_j - deficit_j)
        totals.overbought_j -= repaid_j
        totals.deficit_j = max(totals.deficit_j - repaid_j, deficit_j)
        totals.reanchored_j += result.unexplained_j + repaid_j
        totals.imported_j += result.imported_j
        totals.exported_j += result.exported_j
        totals.modelled_import_j += result.expected_j
        return result.supply_j, result.load_j

    def _read_charge(self, reading: Reading, now: float) -> Verdict:
        harvest, source = self.harvest, reading.source
        previous, doubted = harvest.charges.get(source), harvest.doubted_charges.get(source)
        if (latest := doubted or previous) and reading.at <= latest.at:
            return "duplicate" if reading.at == latest.at else "late"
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
        wait_s = self.settings.sources.stale_s(source)
        if previous and not is_credible(reading, previous, doubted, self.settings.battery, wait_s):
            harvest.doubted_charges[source] = reading
            return "accepted"
        harvest.charges[source] = reading
        harvest.doubted_charges.pop(source, None)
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
        at = slot * self.settings.slot_s
        deficit_j = totals.deficit_j
        self._book_held_battery(at, charge_j, error_j)
        self._bought_late(deficit_j, max(self._books.anchored_s, at - _BACKDATING_S), at)
        self._books.anchored_s = max(self._books.anchored_s, at)
        if age:
            levels_j[-age:] = [level_j + error_j for level_j in levels_j[-age:]]

    def _book_held_battery(self, at: float, charge_j: float, error_j: float) -> None:
        """What a battery that is being held did not give was bought, unless the grid meter has shown it."""
        books = self._books
        bought_j = books.plateau.purchase_j(at, charge_j, error_j, self.settings.battery, books.supply_w)
        if books.grid.metered and at <= books.grid.metered[-1]:
            books.plateau.forget_draw()
        elif bought_j:
            self.totals.deficit_j += bought_j
            self.totals.reanchored_j -= bought_j
            books.grid.amend(at, bought_j)


def _faded(total_j: float, energy_j: Floats, fading_per_slot: float) -> float:
    """An exponentially fading sum, carried over more slots."""
    weights = np.exp(np.arange(-len(energy_j), 1) * fading_per_slot)
    return float(total_j * weights[0] + energy_j @ weights[1:])
