"""The interface of a release policy."""

from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Protocol

from thinkwatt.dispatch.site import Site
from thinkwatt.energy.ledger import Estimate

# A meter is trusted for two of its own periods and this much more. The ledger waits for stale_after_s.
_GRACE_S = 120.0


class View:
    """The site as it stands, and so only the past.

    `supply_w` is the latest power of the meters that are still reporting, and `supply_age_s` is how long
    ago that power flowed, on average.
    """

    def __init__(self, site: Site, now: float) -> None:
        self.site, self.now = site, now
        self.queue, self.settings = site.tasks.queue, site.ledger.settings
        self.supply_w = aged_j = self._unfounded_j = 0.0
        for meter in site.ledger.harvest.meters.values():
            silent_s = max(now - meter.latest_at, 0.0)
            if silent_s > self.settings.sources.stale_after_s:
                continue
            if silent_s > 2.0 * meter.period_s + _GRACE_S:
                self._unfounded_j += meter.power_w * silent_s
            else:
                self.supply_w += meter.power_w
                aged_j += meter.power_w * (silent_s + (0.0 if meter.held_at else meter.period_s / 2.0))
        self.supply_age_s = aged_j / self.supply_w if self.supply_w else 0.0

    @cached_property
    def estimate(self) -> Estimate:
        """The costly part of a look."""
        return self.site.ledger.estimate(self.now)

    @property
    def charge_j(self) -> float:
        """The estimated charge, without what the estimate assumes of silent meters."""
        return max(self.estimate.battery_j - self._unfounded_j, 0.0)

    @property
    def known_charge_j(self) -> float:
        """The most that the ledger or a battery monitor has lately shown. It needs no estimate."""
        ledger, since = self.site.ledger, self.site.ledger.settled_until or -inf
        measured_j = sum(each.value for each in ledger.harvest.charges.values())
        pending = any(each.at >= since for each in ledger.harvest.charges.values())
        return max(ledger.totals.battery_j, measured_j if pending else 0.0)


@dataclass(frozen=True, slots=True)
class Plan:
    """How fast work may start, counting the tasks that cannot wait.

    A task due within `soon_s` may start while work starts at under `soon_w`, and any other while under
    `later_w`. Tasks that arrive before the next look may also start on `spare_j`. With `hurry`, waiting
    tasks go to their fastest model.
    """

    soon_w: float = 0.0
    later_w: float = 0.0
    soon_s: float = inf
    spare_j: float = 0.0
    hurry: bool = False


class Policy(Protocol):
    """A policy reads the view, changes nothing and keeps no state, so every replica plans alike.

    Its power goes to waiting tasks, earliest due first, and what is left to tasks as they arrive.
    Deadlines, tolerances and `max_concurrent` are kept for it, whatever it returns.
    """

    def __call__(self, view: View) -> Plan: ...
