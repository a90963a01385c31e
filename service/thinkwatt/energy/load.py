"""The energy that booked runs draw, slot by slot: the paper's C_t."""

from math import inf

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple
from numpy.typing import NDArray

from thinkwatt.energy.profile import Floats, Run, spent_j

# A row is a booking's serial, start and cut-off, its next slot to fold, then the fields of its Run.
_SERIAL, _START, _CUT, _NEXT, _ENERGY, _DURATION = range(6)
_WIDTH = 10
# Covers the rounding of a Unix time.
_ROUNDING_S = 1e-6
_MOST_CELLS = 2**16
_MOST_FRESH = 256
_SHORT_SLOTS, _REACH_SLOTS = 128, 2**17


class Booking(Struct, frozen=True, gc=False, array_like=True):
    """A run that began at `start_s`, and drew nothing from `cut_s` seconds into it."""

    serial: int
    start_s: float
    run: Run
    cut_s: float = inf

    def spent_j(self, until_s: float) -> float:
        elapsed_s = min(until_s - self.start_s, self.cut_s)
        if elapsed_s <= 0.0:
            return 0.0
        if elapsed_s >= self.run.duration_s:
            return self.run.energy_j
        return float(spent_j(np.array(astuple(self.run)), elapsed_s))


class LoadState(Struct):
    first_slot: int
    window: bytes
    rows: bytes
    fresh: dict[int, Booking]
    withdrawn: list[Booking]
    unsettled_j: float


class Load:
    """Booking and withdrawing cost one dict operation; bookings are folded into slots in bulk, later.

    Slots from `first_slot` on are unsettled, and the window holds what has been folded into them. A short
    run is folded whole. A long one stays a row and is folded as time passes, so that memory does not
    depend on how long it lasts.
    """

    def __init__(self, slot_s: float, state: LoadState | None = None) -> None:
        state = state or LoadState(0, b"", b"", {}, [], 0.0)
        self._slot_s = slot_s
        self.first_slot = state.first_slot
        self.unsettled_j = state.unsettled_j
        self._window: Floats = np.frombuffer(state.window, "<f8").astype(np.float64)
        self._rows: Floats = np.frombuffer(state.rows, "<f8").astype(np.float64).reshape(-1, _WIDTH)
        self._fresh = dict(state.fresh)
        self._withdrawn = list(state.withdrawn)

    def state(self) -> LoadState:
        window, rows = self._window.astype("<f8").tobytes(), self._rows.astype("<f8").tobytes()
        return LoadState(
            self.first_slot, window, rows, dict(self._fresh), self._withdrawn[:], self.unsettled_j
        )

    def restart_at(self, slot: int) -> None:
        """Move the origin back. Nothing may have been taken yet."""
        if len(self._window):
            self._window = np.concatenate([np.zeros(self.first_slot - slot), self._window])
        self.first_slot = slot

    def book(self, booking: Booking) -> float:
        """Returns the part that falls before `first_slot`, which the caller must charge."""
        self._fresh[booking.serial] = booking
        if len(self._fresh) > _MOST_FRESH:
            self._absorb()
        past_j, total_j = self._split(booking)
        self.unsettled_j += total_j - past_j
        return past_j

    def withdraw(self, booking: Booking) -> float:
        """Returns the part that was already charged."""
        if self._fresh.pop(booking.serial, None) is None:
            self._withdrawn.append(booking)
        past_j, total_j = self._split(booking)
        self.unsettled_j -= total_j - past_j
        return past_j

    def keep_up(self, slot: int) -> None:
        """Fold many long runs a slot at a time, so that a slow meter's reading finds little left to do."""
        if len(self._rows) > _MOST_FRESH:
            self._rows = self._fold(self._rows, slot)

    def until(self, slot: int) -> Floats:
        """The load of each slot from `first_slot` up to `slot`."""
        self._absorb()
        self._rows = self._fold(self._rows, slot)
        self._extend(slot)
        # Withdrawals cancel to within rounding, which may leave a sign.
        return np.maximum(self._window[: slot - self.first_slot], 0.0)

    def take(self, slot: int) -> Floats:
        """As `until`, and those slots become settled."""
        taken = self.until(slot)
        self._window = self._window[slot - self.first_slot :]
        self.first_slot = slot
        # Summing afresh whenever the window holds everything keeps rounding from building up.
        self.unsettled_j = float(self.unsettled_j - taken.sum() if len(self._rows) else self._window.sum())
        return taken

    def _split(self, booking: Booking) -> tuple[float, float]:
        first_s = self.first_slot * self._slot_s
        return (
            booking.spent_j(first_s) if booking.start_s < first_s else 0.0,
            booking.run.energy_j if booking.cut_s == inf else booking.spent_j(inf),
        )

    def _absorb(self) -> None:
        if not (self._fresh or self._withdrawn):
            return
        rows = self._rows_of([*self._withdrawn, *self._fresh.values()])
        if self._withdrawn:
            self._undo(rows[: len(self._withdrawn)])
        self._fresh, self._withdrawn = {}, []
        ends = self._ends(rows)
        short = ends <= np.minimum(rows[:, _NEXT] + _SHORT_SLOTS, self.first_slot + _REACH_SLOTS)
        self._fold(rows[short], inf)
        if not short.all():
            self._rows = np.concatenate([self._rows, rows[~short]])

    def _rows_of(self, bookings: list[Booking]) -> Floats:
        values: list[float] = []
        for each in bookings:
            values += each.serial, each.start_s, each.cut_s, 0.0
            values += astuple(each.run)
        rows = np.fromiter(values, np.float64, len(values)).reshape(-1, _WIDTH)
        rows[:, _NEXT] = np.maximum(np.floor((rows[:, _START] - _ROUNDING_S) / self._slot_s), self.first_slot)
        return rows

    def _undo(self, withdrawn: Floats) -> None:
        """Drop the rows of withdrawn bookings, and turn those into the opposite of what was folded."""
        dropped = np.isin(self._rows[:, _SERIAL], withdrawn[:, _SERIAL])
        folded_until = dict(self._rows[dropped][:, [_SERIAL, _NEXT]].tolist())
        self._rows = self._rows[~dropped]
        edges = np.array([folded_until.get(serial, inf) for serial in withdrawn[:, _SERIAL].tolist()])
        withdrawn[:, _CUT] = np.minimum(withdrawn[:, _CUT], edges * self._slot_s - withdrawn[:, _START])
        withdrawn[:, _ENERGY] *= -1.0
        withdrawn[:, _SERIAL] = 0.0

    def _ends(self, rows: Floats) -> Floats:
        ends_s = rows[:, _START] + np.minimum(rows[:, _CUT], rows[:, _DURATION]) + _ROUNDING_S
        ends: Floats = np.floor(ends_s / self._slot_s) + 1.0
        return ends

    def _extend(self, slot: int) -> None:
        if (missing := slot - self.first_slot - len(self._window)) > 0:
            self._window = np.concatenate([self._window, np.zeros(missing)])

    def _fold(self, rows: Floats, until: float) -> Floats:
        """Add the rows' energy up to a slot to the window, and return the rows that have more."""
        if not len(rows):
            return rows
        ends = self._ends(rows)
        stops = np.minimum(ends, until)
        counts = np.maximum(stops - rows[:, _NEXT], 0).astype(np.int64)
        self._extend(int(stops.max()))
        step = max(1, _MOST_CELLS // (counts.max().item() + 1))
        for at in range(0, len(rows), step):
            self._add(rows[at : at + step], counts[at : at + step] + 1)
        rows[:, _NEXT] += counts
        return rows[ends > until]

    def _add(self, rows: Floats, edges: NDArray[np.int64]) -> None:
        cells = np.repeat(rows.T, edges, axis=1)
        within = np.arange(cells.shape[1]) - np.repeat(np.cumsum(edges) - edges, edges)
        slots = cells[_NEXT] + within
        spent = spent_j(cells[_ENERGY:], np.minimum(slots * self._slot_s - cells[_START], cells[_CUT]))
        same_run = within[1:] > 0
        np.add.at(
            self._window, (slots[:-1][same_run] - self.first_slot).astype(np.int64), np.diff(spent)[same_run]
        )
