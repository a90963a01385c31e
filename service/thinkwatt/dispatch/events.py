"""The facts that a site is made of.

They are stored by tag and position: add fields at the end, with defaults. Each is proposed against a
state that may be slightly old, so applying one can still turn it down, the same way on every replica.
"""

from msgspec import Struct

from thinkwatt.dispatch.record import Offer, Report
from thinkwatt.dispatch.settings import SiteSettings
from thinkwatt.energy.profile import Run
from thinkwatt.energy.readings import Reading
from thinkwatt.energy.signals import Basis, Point, Signal
from thinkwatt.routing.task import Task


class _Event(Struct, frozen=True, gc=False, array_like=True):
    pass


class Configured(_Event, frozen=True, tag=0):
    settings: SiteSettings


class ClockAdvanced(_Event, frozen=True, tag=1):
    at: float


class HarvestRead(_Event, frozen=True, tag=2):
    """With no `at`, the clock follows the readings that are accepted."""

    at: float | None
    readings: tuple[Reading, ...]


class TaskAdmitted(_Event, frozen=True, tag=3):
    """`offers` come cheapest first, and placement picks one. Without caps or servers there is only one."""

    at: float
    id: str
    task: Task
    asked_at: float | None
    task_class: str
    offers: tuple[Offer, ...]
    start_now: bool


class TaskReleased(_Event, frozen=True, tag=4):
    """`offer` replaces the one that the task was admitted with. `server` is where it should go."""

    at: float
    id: str
    offer: Offer | None = None
    server: str | None = None


class Modelled(Struct, frozen=True, gc=False, array_like=True):
    """What the catalog, uncorrected, says of a settled run; 0 where it says nothing."""

    energy_j: float = 0.0
    duration_s: float = 0.0
    tokens: float = 0.0
    token_cap: float = 0.0


class TaskSettled(_Event, frozen=True, tag=5):
    at: float
    id: str
    report: Report
    run: Run
    modelled: Modelled
    server_j: float = 0.0


class TaskCancelled(_Event, frozen=True, tag=6):
    at: float
    id: str


class ServerChanged(_Event, frozen=True, tag=7):
    """What is None stays as it is, the clock included."""

    at: float | None
    name: str
    up: bool | None = None
    healthy: bool | None = None
    foreign: int | None = None
    wanted: bool | None = None


class GridRead(_Event, frozen=True, tag=8):
    """It does not move the clock. A `basis` or `currency` of None stays as it is."""

    signal: Signal
    points: tuple[Point, ...]
    basis: Basis | None = None
    currency: str | None = None


Event = (
    Configured
    | ClockAdvanced
    | HarvestRead
    | TaskAdmitted
    | TaskReleased
    | TaskSettled
    | TaskCancelled
    | ServerChanged
    | GridRead
)
