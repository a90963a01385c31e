"""Settings, split by whether the log has to know them."""

from msgspec import Struct, field

from thinkwatt.energy.ledger import LedgerSettings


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


class Scheduling(Struct, frozen=True):
    """What only new decisions depend on. A run is allowed `start_margin` of its time and `start_margin_s`."""

    policy: str = "surplus"
    release_interval_s: float = 5.0
    start_margin: float = 0.1
    start_margin_s: float = 1.0
