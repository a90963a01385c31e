"""Energy that is heard of after its slots were settled. They are never reopened, so it is booked at once."""

from dataclasses import dataclass
from math import inf

import numpy as np
from msgspec.structs import replace

from thinkwatt.energy.books import Books, LedgerSettings, withheld
from thinkwatt.energy.load import Booking
from thinkwatt.energy.meter import spans_within
from thinkwatt.energy.readings import Measures, Segment


@dataclass(frozen=True, slots=True)
class Late:
    """The books, as settled up to `settled_s`. A late reading takes the place of the model's stand-in."""

    books: Books
    settings: LedgerSettings
    settled_s: float

    def booking(self, booking: Booking, instead_of: Booking | None, change_j: float) -> None:
        """Take in a change to the booked energy of settled slots."""
        books, pue = self.books, self.settings.pue
        span_s = min(booking.start_s, (instead_of or booking).start_s), self.settled_s

        def changed_j(start_s: float, end_s: float) -> float:
            new_j = booking.spent_j(end_s) - booking.spent_j(start_s)
            return new_j - (instead_of.spent_j(end_s) - instead_of.spent_j(start_s) if instead_of else 0.0)

        metered = spans_within(books.load.metered, *span_s)
        metered_j = sum(changed_j(*each) for each in metered)
        self.books.totals.modelled_load_j += metered_j * pue
        books.faded_modelled_j = max(books.faded_modelled_j + metered_j, 0.0)
        if metered == [span_s]:
            return
        unmetered = 1.0 - metered_j / change_j
        on_grid = spans_within(books.grid.metered, *span_s)
        grid_share = 1.0 if on_grid == [span_s] else sum(changed_j(*each) for each in on_grid) / change_j
        books.carried_j += change_j * unmetered * grid_share
        if share := unmetered * (1.0 - grid_share):
            books.load.amend(booking.start_s, change_j * share)
            anchored_j = changed_j(-inf, self._load_anchored_s()) * share
            took_s = min(span_s[1] - span_s[0], booking.run.duration_s)
            self._charge(change_j * share * pue, anchored_j * pue, span_s[0], span_s[0] + took_s)

    def supply(self, late: Segment) -> None:
        if not late.energy_j:
            return
        totals, slot_s = self.books.totals, self.settings.slot_s
        # The grid meter may have implied this harvest already.
        implied_j = min(max(late.energy_j, 0.0) * self._seen_share(late, -inf), totals.inferred_j)
        totals.inferred_j -= implied_j
        credit, totals.overcredited_j = withheld(np.array([late.energy_j - implied_j]), totals.overcredited_j)
        credit_j = credit.item()
        totals.harvested_j += credit_j
        self.books.timetable.harvest.amend(late.start_s, late.end_s, credit_j)
        seen_j = credit_j * self._seen_share(late, self.books.anchored_s)
        self._correct(credit_j, seen_j, late.start_s, late.end_s)
        ages = (self.settled_s - late.start_s) / slot_s, (self.settled_s - late.end_s) / slot_s
        self.books.history.amend(late.energy_j - implied_j, *ages)

    def load(self, segment: Segment) -> None:
        if found := self._within_books("load", segment):
            late, pue = found[0], self.settings.pue
            change_j = self.books.load.replace_stand_in(*found) * pue
            self.books.totals.metered_load_j += late.energy_j * pue
            self.books.totals.modelled_load_j += late.energy_j * pue - change_j
            seen_j = change_j * self._seen_share(late, self._load_anchored_s())
            self._charge(change_j, seen_j, late.start_s, late.end_s)

    def grid(self, segment: Segment) -> None:
        """A reading that only corrects measured time is dropped: it cannot say which way the power went."""
        found, grid, totals = self._within_books("grid", segment), self.books.grid, self.books.totals
        if found is None:
            return
        late, complete = found
        if spans_within(grid.metered, late.start_s, late.end_s) == [(late.start_s, late.end_s)]:
            return
        imported_j = max(late.energy_j, 0.0)
        change_j = grid.replace_stand_in(replace(late, energy_j=imported_j), complete)
        totals.imported_j += imported_j
        totals.modelled_import_j += imported_j - change_j
        bought, totals.overbought_j = withheld(np.array([change_j]), totals.overbought_j)
        totals.deficit_j += bought.item()
        totals.reanchored_j -= bought.item()

    def _load_anchored_s(self) -> float:
        """Until when late load is already in the measured charge. A battery at its reserve gave none."""
        return self.books.anchored_s if self.settings.battery.usable_j(self.books.totals.battery_j) else -inf

    def _charge(self, change_j: float, measured_j: float, start_s: float, end_s: float) -> None:
        self.books.totals.charged_j += max(change_j, 0.0)
        self.books.totals.refunded_j += max(-change_j, 0.0)
        self.books.timetable.load.amend(start_s, end_s, change_j)
        self._correct(-change_j, -measured_j, start_s, end_s)
        self.books.history.open_j -= change_j

    def _correct(self, net_j: float, measured_j: float, start_s: float, end_s: float) -> None:
        """Book late energy, of which a battery or grid meter has already shown the effect of `measured_j`."""
        totals, deficit_j = self.books.totals, self.books.totals.deficit_j
        totals.reanchored_j -= measured_j
        # It is held to the battery's limits over its own span, in which the leak was already counted.
        battery = replace(self.settings.battery, leakage_per_day=0.0)
        battery.run(totals, [net_j - measured_j], end_s - start_s)
        if bought_j := totals.deficit_j - deficit_j:
            # A grid counter that returns will show this purchase too.
            self.books.grid.amend(end_s, bought_j)

    def _seen_share(self, late: Segment, anchored_s: float) -> float:
        """The share of a late segment's time whose outcome a battery or grid meter has already shown."""
        since_s = min(max(late.start_s, anchored_s), late.end_s)
        grid_s = sum(end - start for start, end in spans_within(self.books.grid.metered, since_s, late.end_s))
        return (since_s - late.start_s + grid_s) / (late.end_s - late.start_s)

    def _within_books(self, measures: Measures, late: Segment) -> tuple[Segment, bool] | None:
        """The part of a late segment since the ledger began, and whether every meter has now covered it."""
        start_s = max(late.start_s, (self.books.origin_slot or 0) * self.settings.slot_s)
        if start_s >= late.end_s:
            return None
        span_s = start_s, late.end_s
        complete = all(
            spans == [span_s]
            for spans in self.books.harvest.coverage(measures, self.settings.sources, span_s)
        )
        return Segment(*span_s, late.within(*span_s)), complete
