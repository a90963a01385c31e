"""The least battery for each size of supply, by simulation and by the i.i.d. formula."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf, isfinite, log1p

import numpy as np

from thinkwatt.config.build import site_settings
from thinkwatt.config.site_file import SiteFile
from thinkwatt.energy.battery import Battery
from thinkwatt.energy.deficit import BrownianBattery
from thinkwatt.energy.profile import Floats
from thinkwatt.errors import InputError
from thinkwatt.lab.sizing.series import Series
from thinkwatt.lab.sizing.sweep import steady_sweep

FACTORS = (0.8, 1.0, 1.1, 1.25, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0)
MOST_FACTORS = 100
_WINDOWS_S = (86_400, 3600, 60)
_LEAST_WINDOWS = 20
_CANDIDATES = 32
_REFINEMENTS = 2
_SMALLEST = 1e-8


@dataclass(frozen=True, slots=True)
class Target:
    """A renewable `share` to reach, or else a `risk`: the share of windows that may need auxiliary energy."""

    share: float | None = None
    risk: float | None = None
    window_s: float | None = None


@dataclass(frozen=True, slots=True)
class Size:
    """A battery and what it achieves in simulation."""

    battery_j: float
    renewable_share: float
    risk: float


@dataclass(frozen=True, slots=True)
class Row:
    """`supply_scale` multiplies the unscaled supply. A size is None where no battery would do."""

    supply_factor: float
    supply_scale: float
    simulated: Size | None
    formula: Size | None


@dataclass(frozen=True, slots=True)
class Frontier:
    series: Series
    battery: Battery
    target: Target
    window_s: int
    windows: int
    rows: tuple[Row, ...]


def frontier(
    file: SiteFile,
    series: Series,
    target: Target,
    factors: Sequence[float] = FACTORS,
    progress: Callable[[float], object] = lambda share: None,
) -> Frontier:
    """Each battery meets the target, and is within 0.1 % of the least that does.

    The site's reserve and power limits are the same for every size, and a size includes the reserve.
    """
    battery = site_settings(file, replay_clock=True).ledger.battery
    scales = np.array([series.scale(factor) for factor in factors])
    window_steps = _window_steps(series, target)
    window_s, windows = window_steps * series.step_s, len(series.load_j) // window_steps
    consumed_j, rows = float(series.load_j.sum()), np.arange(len(scales))

    def achieved(capacities_j: Floats) -> tuple[Floats, Floats]:
        swept = steady_sweep(series, scales, capacities_j, battery, window_steps)
        return np.maximum(1.0 - swept.deficit_j / consumed_j, 0.0), swept.short_windows / windows

    def first_enough(capacities_j: Floats) -> tuple[Floats, Floats]:
        """The candidates on either side of the least battery; the upper is inf if none is enough."""
        share, risk = achieved(capacities_j)
        enough = risk <= target.risk if target.risk is not None else share >= (target.share or 0.0) - 1e-12
        index = enough.argmax(axis=1)
        upper_j = np.where(enough.any(axis=1), capacities_j[rows, index], inf)
        return capacities_j[rows, np.maximum(index - 1, 0)], upper_j

    ladder_j = np.append(0.0, battery.reserve_j + consumed_j * np.geomspace(_SMALLEST, 1.0, _CANDIDATES))
    lower_j, upper_j = first_enough(np.tile(ladder_j, (len(scales), 1)))
    for done in range(_REFINEMENTS):
        progress((done + 1) / (_REFINEMENTS + 2))
        lower_j, upper_j = first_enough(
            np.linspace(
                np.minimum(np.maximum(lower_j, battery.reserve_j), upper_j),
                np.minimum(upper_j, ladder_j[-1]),
                _CANDIDATES,
                axis=1,
            )
        )
    progress(0.75)
    claimed_j = [battery.reserve_j + formula_j(series, scale, target, window_s) for scale in scales.tolist()]
    capacities_j = np.column_stack([upper_j, claimed_j])
    sizes = [
        [Size(*each) if isfinite(each[0]) else None for each in row]
        for row in np.dstack([capacities_j, *achieved(capacities_j)]).tolist()
    ]
    found = (Row(f, scale, *pair) for f, scale, pair in zip(factors, scales.tolist(), sizes, strict=True))
    return Frontier(series, battery, target, window_s, windows, tuple(found))


def formula_j(series: Series, scale: float, target: Target, window_s: float) -> float:
    """The battery that would do if steps were independent and it had no losses; inf if none would.

    For a risk, it is the paper's reserve over one window. The paper's battery is unbounded, so a share
    needs its Brownian motion reflected at 0 and C, which buys μ / (exp(2μC/σ²) - 1) watts in the long run.
    """
    net_j = scale * series.supply_j - series.load_j
    horizon_s = series.timeline.horizon_s
    drift_w = float(net_j.sum()) / horizon_s
    variance = float(np.square(net_j - drift_w * np.diff(series.edges_s)).sum()) / horizon_s
    if target.risk is not None:
        return BrownianBattery(drift_w, variance).reserve_j(target.risk, window_s)
    allowed_w = (1.0 - (target.share or 0.0)) * series.demand_w
    if allowed_w <= 0.0 or drift_w / allowed_w <= -1.0 + 1e-9:
        return inf
    ratio = drift_w / allowed_w
    return variance / (2.0 * allowed_w) * (log1p(ratio) / ratio if ratio else 1.0)


def _window_steps(series: Series, target: Target) -> int:
    horizon_s = series.timeline.horizon_s
    if target.window_s is None:
        window_s = next((each for each in _WINDOWS_S if horizon_s >= _LEAST_WINDOWS * each), series.step_s)
        return max(1, round(window_s / series.step_s))
    if not series.step_s <= target.window_s <= horizon_s:
        raise InputError(
            f"--window must be from the step, {series.step_s:,} s, to the horizon, {horizon_s:,} s"
        )
    return round(target.window_s / series.step_s)
