"""Settings, split by whether the log has to know them."""

from math import inf

from msgspec import Struct, field

from thinkwatt.dispatch.servers.settings import ServerSettings
from thinkwatt.energy.ledger import LedgerSettings
from thinkwatt.energy.signals import Objective


class SiteSettings(Struct, frozen=True):
    """What applying an event depends on. It is logged, so that replaying the log gives the same past.

    `digest` identifies the whole site file. `cost_digests` (by model) and `curve_digests` (by class,
    then model) tell learning when the figures that it corrects have been replaced.
    """

    ledger: LedgerSettings = field(default_factory=LedgerSettings)
    max_concurrent: dict[str, int] = {}
    max_waiting: int = 250_000
    max_unsettled: int = 500_000
    settle_within_s: float = 3600.0
    retained_tasks: int = 100_000
    learn: bool = True
    distrust_s: float = 86_400.0
    replay_clock: bool = False
    digest: str = ""
    cost_digests: dict[str, str] = {}
    curve_digests: dict[str, dict[str, str]] = {}
    servers: tuple[ServerSettings, ...] = ()
    urgent_share: float = 0.0
    minimize: Objective = "energy"

    @property
    def layout(self) -> object:
        """All that the indexes over tasks depend on."""
        return self.max_concurrent, self.servers, self.urgent_share, self.retained_tasks

    def models_with_other_places(self, old: "SiteSettings") -> set[str]:
        """Those whose waiting tasks may no longer fit where they were reserved."""
        more_headroom = self.urgent_share > old.urgent_share
        capped = {
            m
            for m, cap in self.max_concurrent.items()
            if more_headroom or cap < old.max_concurrent.get(m, inf)
        }
        before, after = ({(s.model, s.name, s.max_concurrent) for s in each.servers} for each in (old, self))
        return capped | {model for model, _, _ in (before | after if more_headroom else before ^ after)}


class Scheduling(Struct, frozen=True):
    """What only new decisions depend on. A run is allowed `start_margin` of its time and `start_margin_s`."""

    policy: str = "surplus"
    release_interval_s: float = 5.0
    start_margin: float = 0.1
    start_margin_s: float = 1.0
