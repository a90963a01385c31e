"""A plan's power, turned into the energy that may start before the next scheduling pass."""

from dataclasses import dataclass, field
from math import inf

from thinkwatt.dispatch.policies.policy import Plan

# Work that had to start beyond the plan's power holds back later releases for a minute. Where tasks are
# rare, it takes the time of several to tell how much supply they leave.
_MEMORY_S, _MEMORY_TASKS, _LONGEST_MEMORY_S = 60.0, 8, 900.0


@dataclass(slots=True)
class Allowance:
    """Two token buckets, one for each of the plan's powers. Every start draws on both.

    A task may start while its bucket holds anything, since a large one would otherwise never fit, and the
    overdraft is paid back. Starts are counted from the site's tally, so replicas share one pace, and
    passing more often allows no more. A restart forgets only the overdraft.
    """

    plan: Plan = field(default_factory=Plan)
    soon_j: float = 0.0
    later_j: float = 0.0
    spare_j: float = 0.0
    funded_until: float = 0.0
    counted_j: float = inf
    last_j: float = 0.0

    def renewed(self, plan: Plan, at: float, interval_s: float, started_j: float) -> "Allowance":
        """`started_j` is the energy of all the tasks that the site has ever started."""
        uncounted_j = max(started_j - self.counted_j, 0.0)

        def refill(balance_j: float, old_w: float, new_w: float) -> float:
            old_w, new_w = max(old_w, 0.0), max(new_w, 0.0)
            if inf in (old_w, new_w):
                return new_w * interval_s
            memory_j = min(max(old_w * _MEMORY_S, _MEMORY_TASKS * self.last_j), old_w * _LONGEST_MEMORY_S)
            balance_j += old_w * max(at - self.funded_until, 0.0)
            balance_j = max(balance_j - uncounted_j, min(-memory_j, max(balance_j, -self.last_j)))
            # An early pass takes back the time that it funds anew.
            balance_j -= old_w * max(self.funded_until - at, 0.0)
            return min(balance_j, 0.0) + new_w * interval_s

        soon_j = refill(self.soon_j, self.plan.soon_w, plan.soon_w)
        later_j = refill(self.later_j, self.plan.later_w, plan.later_w)
        return Allowance(plan, soon_j, later_j, plan.spare_j, at + interval_s, started_j, self.last_j)

    def for_task_j(self, slack_s: float) -> float:
        return self.soon_j if slack_s <= self.plan.soon_s else min(self.soon_j, self.later_j)

    def admits(self, slack_s: float, queued_j: float = 0.0) -> bool:
        """Whether an arriving task may start, after `queued_j` of work that is ahead of it."""
        return self.spare_j > 0.0 or self.for_task_j(slack_s) > queued_j

    def spend(self, energy_j: float) -> None:
        self.soon_j -= energy_j
        self.later_j -= energy_j
        self.spare_j -= energy_j
        self.counted_j += energy_j
        self.last_j = energy_j
