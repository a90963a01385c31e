"""What the ledger stores: its settings, its totals, and what it must remember to carry them on."""

from math import inf

import numpy as np
from msgspec import Struct, field

from thinkwatt.energy.battery import Battery, Flows
from thinkwatt.energy.channel import Channel, Metered, shares
from thinkwatt.energy.charge import Plateau
from thinkwatt.energy.drift import History
from thinkwatt.energy.harvest import Harvest, Sources
from thinkwatt.energy.profile import Floats
from thinkwatt.energy.readings import Measures
from thinkwatt.energy.timetable import Timetable


class LedgerSettings(Struct, frozen=True):
    """`slot_s` and `battery_initial_j` are fixed by the first task or reading; the rest may change.

    `pue` multiplies bookings, the base load and metered load, which are all of the IT equipment.
    """

    slot_s: float = 1.0
    battery: Battery = Battery()
    battery_initial_j: float = 0.0
    base_load_w: float = 0.0
    sources: Sources = field(default_factory=Sources)
    estimate_window_s: float = 604_800.0
    pue: float = 1.0


class Totals(Flows):
    """Only the charge and `reanchored_j` ever fall: consumption is `charged_j` less `refunded_j`.

    `overcredited_j` is harvest that a late reading disproved, to be withheld from the next harvest,
    and `overbought_j` is the same for the deficit. `imported_j`, `exported_j` and `metered_load_j` are what
    meters measured; the `modelled` totals are what the model gave for the same time. `inferred_j` is the
    part of the harvest that no supply meter saw.
    """

    harvested_j: float = 0.0
    charged_j: float = 0.0
    refunded_j: float = 0.0
    reanchored_j: float = 0.0
    overcredited_j: float = 0.0
    overbought_j: float = 0.0
    imported_j: float = 0.0
    modelled_import_j: float = 0.0
    exported_j: float = 0.0
    metered_load_j: float = 0.0
    modelled_load_j: float = 0.0
    inferred_j: float = 0.0

    @property
    def consumed_j(self) -> float:
        return self.charged_j - self.refunded_j


class Books(Struct):
    """`levels_j` is the charge at the start of the latest settled slots, for a battery reading that is late.

    `anchors` are measured charges by slot, waiting for the ledger; `load_j` is the last settled slot's.
    `carried_j` is a change to bookings in time that the grid meter has settled, to go into the next slots.
    `load_at_grid_w` is the booked load at the latest grid reading, and `supply_w` the latest settled
    supply, or None if no meter covered it.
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
    load: Channel = field(default_factory=Channel)
    grid: Channel = field(default_factory=Channel)
    plateau: Plateau = field(default_factory=Plateau)
    carried_j: float = 0.0
    load_at_grid_w: float = 0.0
    supply_w: float | None = None
    faded_metered_j: float = 0.0
    faded_modelled_j: float = 0.0
    faded_unmodelled_j: float = 0.0
    timetable: Timetable = field(default_factory=Timetable)

    @property
    def signed(self) -> bool:
        """Whether a grid meter would show an export."""
        return any(meter.signed for meter in self.harvest.meters.values())

    def metered(self, measures: Measures, settings: LedgerSettings, first: int, last: int) -> Metered | None:
        """The load or the grid in a range of slots; None if the site has no such meter."""
        if measures not in settings.sources.measures.values():
            return None
        slot_s, channel = settings.slot_s, self.load if measures == "load" else self.grid
        coverage = self.harvest.coverage(measures, settings.sources, (first * slot_s, last * slot_s))
        return channel.by_slot(coverage, first, last, slot_s)

    def supply_metered(self, settings: LedgerSettings, first: int, last: int) -> Floats:
        """1 for each slot that every supply meter covers, else 0."""
        slot_s = settings.slot_s
        coverage = self.harvest.coverage("supply", settings.sources, (first * slot_s, last * slot_s))
        metered: Floats = np.floor(shares(coverage, first, last, slot_s).min(axis=0))
        return metered


def withheld(energy_j: Floats, owed_j: float) -> tuple[Floats, float]:
    """Energy by slot, less what is owed and what is negative in it, and what is then still owed."""
    if not owed_j and energy_j.min() >= 0.0:
        return energy_j, 0.0
    balance_j = np.cumsum(energy_j) - owed_j
    credited_j = np.maximum.accumulate(np.maximum(balance_j, 0.0))
    return np.diff(credited_j, prepend=0.0), (credited_j[-1] - balance_j[-1]).item()
