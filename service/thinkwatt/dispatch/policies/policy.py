"""The interface of a release policy."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from thinkwatt.dispatch.site import Site
from thinkwatt.energy.ledger import Estimate


@dataclass(frozen=True)
class View:
    """The site as it stands, and so only the past. The policy is asked again within `interval_s`."""

    site: Site
    now: float
    interval_s: float

    @cached_property
    def estimate(self) -> Estimate:
        return self.site.ledger.estimate(self.now)


@dataclass(frozen=True, slots=True)
class Plan:
    """How much deferrable work to start before the next look, and whether on the fastest models."""

    allowance_j: float
    hurry: bool = False


class Policy(Protocol):
    """A policy reads the view, changes nothing and keeps no state, so every replica plans alike.

    Its allowance goes to waiting tasks, earliest due first, and what is left to tasks as they arrive.
    Deadlines, tolerances and `max_concurrent` are kept for it, whatever it returns.
    """

    def __call__(self, view: View) -> Plan: ...
