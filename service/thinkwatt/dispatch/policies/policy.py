"""The interface of a release policy."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import Protocol

from thinkwatt.dispatch.site import Site
from thinkwatt.energy.ledger import Estimate

# Arrivals may start on spare charge for about this long before the next scheduling pass.
_BURST_S = 5.0


class View:
    """The site as it stands, and so only the past. Powers and energies are the whole site's, after `pue`.

    `supply_w` is the latest power of the meters that are still reporting, or what the grid meter implies,
    and `supply_age_s` is how long ago that power flowed, on average. `capacity_j` and the charges count
    only what lies above the battery's reserve. `overhead` is what the site draws for a booked joule.
    """

    def __init__(self, site: Site, now: float) -> None:
        ledger = site.ledger
        self.site, self.now = site, now
        self.queue, self.settings, self.overhead = site.tasks.queue, ledger.settings, ledger.overhead
        self.backlog_j = self.queue.energy_j * self.overhead
        self.base_w = ledger.base_w
        self.capacity_j = self.settings.battery.usable_j(self.settings.battery.capacity_j)
        metered_w = aged_j = self._unfounded_j = 0.0
        for source, meter in ledger.harvest.live("supply", self.settings.sources, now):
            silent_s = max(now - meter.latest_at, 0.0)
            if self.settings.sources.is_fresh(source, meter, now):
                metered_w += meter.power_w
                aged_j += meter.power_w * (silent_s + (0.0 if meter.held_at else meter.period_s / 2.0))
            else:
                self._unfounded_j += meter.power_w * silent_s
        self.supply_w, self._unstored_w = ledger.supply_w(metered_w, now)
        self.supply_age_s = aged_j / metered_w if metered_w else 0.0

    @cached_property
    def estimate(self) -> Estimate:
        """The costly part of a scheduling pass."""
        return self.site.ledger.estimate(self.now)

    @property
    def charge_j(self) -> float:
        """The estimated charge, without what the estimate assumes of silent meters."""
        return self.settings.battery.usable_j(self.estimate.battery_j - self._unfounded_j)

    @property
    def known_charge_j(self) -> float:
        """The most that the ledger or a battery monitor has lately shown. It needs no estimate."""
        ledger, since = self.site.ledger, self.site.ledger.settled_until or -inf
        measured_j = sum(each.value for each in ledger.harvest.charges.values())
        pending = any(each.at >= since for each in ledger.harvest.charges.values())
        return self.settings.battery.usable_j(max(ledger.totals.battery_j, measured_j if pending else 0.0))

    def plan(self, wish: "Plan") -> "Plan":
        """From the power that a policy would let the whole site draw, the plan for its tasks.

        Work always gets the supply that the battery does not take in, and never more than it can give out.
        """
        battery = self.settings.battery
        least_w = max(self.supply_w - battery.max_charge_w, self._unstored_w)
        most_w = self.supply_w + battery.max_discharge_w
        burst_j = max(most_w - self.estimate.load_w, 0.0) * _BURST_S

        def for_tasks_w(site_w: float) -> float:
            return (min(max(site_w, least_w), most_w) - self.base_w) / self.overhead

        return replace(
            wish,
            soon_w=for_tasks_w(wish.soon_w),
            later_w=for_tasks_w(wish.later_w) if wish.soon_s < inf else 0.0,
            spare_j=min(wish.spare_j, burst_j) / self.overhead,
        )


@dataclass(frozen=True, slots=True)
class Plan:
    """How fast work may start, counting the tasks that cannot wait. It is in booked energy, before `pue`.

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
