"""The energy that booked runs draw, slot by slot: the paper's C_t."""

from math import floor, inf

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple

from thinkwatt.energy.profile import Floats, Run, spent_j

# A row is a booking's serial, start and cut-off, its next slot to fold, then the fields of its Run.
_SERIAL, _START, _CUT, _NEXT, _ENERGY, _DURATION = range(6)
_WIDTH = 10
_MOST_CELLS = 2**18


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
    dropped: list[int]
    unsettled_j: float


class Load:
    """Booking and withdrawing cost one dict operation; bookings are folded into slots in bulk, later.

    Slots from `first_slot` on are unsettled, and the window holds those of them already folded. Only
    the past is ever folded, so memory does not depend on how long a run lasts.
    """

    def __init__(self, slot_s: float, state: LoadState | None = None) -> None:
        state = state or LoadState(0, b"", b"", {}, [], 0.0)
        self._slot_s = slot_s
        self.first_slot = state.first_slot
        self.unsettled_j = state.unsettled_j
        self._window: Floats = np.frombuffer(state.window).copy()
        self._rows: Floats = np.frombuffer(state.rows).reshape(-1, _WIDTH).copy()
        self._fresh = dict(state.fresh)
        self._dropped = list(state.dropped)

    def state(self) -> LoadState:
        window, rows = self._window.tobytes(), self._rows.tobytes()
        return LoadState(self.first_slot, window, rows, dict(self._fresh), self._dropped[:], self.unsettled_j)

    @property
    def backlog(self) -> int:
        return len(self._fresh)

    def restart_at(self, slot: int) -> None:
        """Move the origin back. Nothing may have been taken yet."""
        if len(self._window):
            self._window = np.concatenate([np.zeros(self.first_slot - slot), self._window])
        self.first_slot = slot

    def book(self, booking: Booking) -> float:
        """Returns the part that falls before `first_slot`, which the caller must charge."""
        self._fresh[booking.serial] = booking
        past_j, total_j = self._split(booking)
        self.unsettled_j += total_j - past_j
        return past_j

    def withdraw(self, booking: Booking) -> float:
        """Returns the part that was already charged."""
        if self._fresh.pop(booking.serial, None) is None:
            self._dropped.append(booking.serial)
            folded_s = (self.first_slot + len(self._window)) * self._slot_s - booking.start_s
            energy_j, *shape = astuple(booking.run)
            undo = Run(-energy_j, *shape)
            self._fresh[-booking.serial] = Booking(0, booking.start_s, undo, min(booking.cut_s, folded_s))
        past_j, total_j = self._split(booking)
        self.unsettled_j -= total_j - past_j
        return past_j

    def _split(self, booking: Booking) -> tuple[float, float]:
        first_s = self.first_slot * self._slot_s
        return (
            booking.spent_j(first_s) if booking.start_s < first_s else 0.0,
            booking.run.energy_j if booking.cut_s == inf else booking.spent_j(inf),
        )

    def until(self, slot: int) -> Floats:
        """The load of each slot from `first_slot` up to `slot`."""
        self._fold(max(slot, self.first_slot + len(self._window)))
        # Withdrawals cancel to within rounding, which may leave a sign.
        return np.maximum(self._window[: slot - self.first_slot], 0.0)

    def take(self, slot: int) -> Floats:
        """As `until`, and those slots become settled."""
        taken = self.until(slot)
        self._window = self._window[slot - self.first_slot :]
        self.first_slot = slot
        self.unsettled_j = (
            self.unsettled_j - taken.sum().item() if len(self._rows) else self._window.sum().item()
        )
        return taken

    def _fold(self, until: int) -> None:
        rows = self._rows
        if self._dropped:
            rows, self._dropped = rows[~np.isin(rows[:, _SERIAL], self._dropped)], []
        if self._fresh:
            first = self.first_slot
            fresh = np.array(
                [(b.serial, b.start_s, b.cut_s, first, *astuple(b.run)) for b in self._fresh.values()]
            )
            fresh[:, _NEXT] = np.maximum(np.floor(fresh[:, _START] / self._slot_s) - 1, first)
            rows, self._fresh = np.concatenate([rows, fresh]), {}
        self._window = np.concatenate([self._window, np.zeros(until - self.first_slot - len(self._window))])
        if len(rows):
            # The microsecond covers the rounding of a Unix time.
            ends_s = rows[:, _START] + np.minimum(rows[:, _CUT], rows[:, _DURATION]) + 1e-6
            ends = np.floor(ends_s / self._slot_s) + 1
            counts = np.maximum(np.minimum(ends, until) - rows[:, _NEXT], 0).astype(np.int64)
            step = max(1, floor(_MOST_CELLS / (counts.max() + 1)))
            for at in range(0, len(rows), step):
                self._add(rows[at : at + step], counts[at : at + step] + 1)
            rows[:, _NEXT] += counts
            rows = rows[ends > until]
        self._rows = rows

    def _add(self, rows: Floats, edges: np.ndarray[tuple[int, ...], np.dtype[np.int64]]) -> None:
        cells = np.repeat(rows.T, edges, axis=1)
        within = np.arange(cells.shape[1]) - np.repeat(np.cumsum(edges) - edges, edges)
        slots = cells[_NEXT] + within
        spent = spent_j(cells[_ENERGY:], np.minimum(slots * self._slot_s - cells[_START], cells[_CUT]))
        same_run = within[1:] > 0
        # add.at sums in booking order, so the result does not depend on when folding happened.
        np.add.at(
            self._window, (slots[:-1][same_run] - self.first_slot).astype(np.int64), np.diff(spent)[same_run]
        )
