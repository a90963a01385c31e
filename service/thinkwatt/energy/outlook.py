"""The deficit to expect: from the site's own days, or from a drift and a variance that are estimates."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from math import asinh, cosh, inf, log, sinh, sqrt
from typing import Literal

import numpy as np
from scipy.special import chdtri, ndtr

from thinkwatt.energy.daily import DAY_S, DailyForecast, Work, daily_forecast
from thinkwatt.energy.deficit import BrownianBattery
from thinkwatt.energy.drift import ROUNDING_W, Drift, Variance, least_history_s
from thinkwatt.energy.ledger import Ledger

Method = Literal["own_days", "closed_form"]
Caveat = Literal[
    "too_little_data",
    "short_history",
    "correlated_supply",
    "battery_fills",
    "battery_losses",
    "stale_telemetry",
    "battery_limits",
]

_FILLS_CHANCE = 0.05
_FALSE_ALARM = 1e-3
_NEGLIGIBLE = 1e-30
_NORMAL_SCORES, _NORMAL_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_NODES, _WEIGHTS = (each.tolist() for each in np.polynomial.legendre.leggauss(20))


@dataclass(frozen=True, slots=True)
class Forecast:
    """The deepest fall of net energy within `horizon_s`: Lemma 3, averaged over what μ and σ² may be.

    σ² is its estimate times ν/χ², with ν = `freedom`. Given σ², μ is normal about `drift_w` with variance
    σ²/n, where n = `evidence_s` is the history's length, or less if net energy is correlated.
    """

    drift_w: float
    variance_j2_per_s: float
    freedom: float
    evidence_s: float
    horizon_s: float
    correlated: bool = False

    def chance(self, battery_j: float) -> float:
        """P(D_T > 0) from the charge z.

        The average over μ is exact. An uncertain drift adds σ²st/n to the path's covariance, which makes
        it σ(1 + t/n)W(t/(1 + t/n)). So it falls by z just as one of known drift μ - z/n does by T/(1 + T/n).
        """
        if not self.variance_j2_per_s:
            return float(-self.drift_w * self.horizon_s > battery_j)
        drift_w = self.drift_w - battery_j / self.evidence_s
        span_s = self.horizon_s / (1.0 + self.horizon_s / self.evidence_s)
        total = sum(
            weight * BrownianBattery(drift_w, ratio * self.variance_j2_per_s).tail(battery_j, span_s)
            for ratio, weight in _variance_ratios(self.freedom)
        )
        return min(1.0, total)

    def reserve_j(self, risk: float) -> float:
        """The least charge whose `chance` is at most `risk`."""
        certain_j = max(0.0, -self.drift_w * self.horizon_s)
        return self._depth_j(risk, 0.0, 1e-6) if self.variance_j2_per_s else certain_j

    def bound_j(self, confidence: float, battery_j: float) -> float:
        return max(0.0, self.reserve_j(1.0 - confidence) - battery_j)

    def mean_j(self, battery_j: float) -> float:
        """E[D_T], the integral of `chance` from the charge on."""
        if not self.variance_j2_per_s:
            return self.bound_j(0.5, battery_j)
        at_first = self.chance(battery_j)
        if at_first < _NEGLIGIBLE:
            return 0.0
        # Rough landmarks will do. The nodes spread out from the median, since a surplus that may really
        # be a deficit has a short tail and a long one.
        median_j = self._depth_j(at_first / 2.0, battery_j, 0.05)
        scale_j = self._depth_j(at_first / 8.0, median_j, 0.3) - median_j
        last_j = self._depth_j(at_first * 1e-7, median_j, 1.0)
        if scale_j <= 0.0:
            return median_j - battery_j
        first_j = max(battery_j, median_j - 12.0 * scale_j)
        low, high = asinh((first_j - median_j) / scale_j), asinh((last_j - median_j) / scale_j)
        total = 0.0
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            at = (low + high + node * (high - low)) / 2.0
            total += weight * cosh(at) * self.chance(median_j + scale_j * sinh(at))
        return (first_j - battery_j) * at_first + total * scale_j * (high - low) / 2.0

    def _depth_j(self, chance: float, low_j: float, tolerance: float) -> float:
        """Where `chance` is met, past `low_j`, to a relative `tolerance`; by the Illinois method.

        SciPy's root finders would add a quarter to the service's start-up.
        """

        def excess(depth_j: float) -> float:
            return log(max(self.chance(depth_j), 1e-300) / chance)

        spread_j = sqrt(self.variance_j2_per_s * self.horizon_s * (1.0 + self.horizon_s / self.evidence_s))
        centre_j = -self.drift_w * self.horizon_s
        low_j = max(low_j, centre_j - 8.0 * spread_j)
        step_j = max(2.0 * spread_j, 1e-12 * max(low_j, centre_j))
        old_j, old = low_j, excess(low_j)
        if old <= tolerance:
            return low_j
        new_j = max(low_j, centre_j) + step_j
        while (new := excess(new_j)) > 0.0:
            step_j *= 2.0
            old_j, old, new_j = new_j, new, new_j + step_j
        for _ in range(60):
            if abs(new) <= tolerance or abs(new_j - old_j) <= 1e-13 * new_j:
                break
            next_j = new_j + (old_j - new_j) * new / (new - old)
            found = excess(next_j)
            old_j, old = (new_j, new) if found * new < 0.0 else (old_j, old / 2.0)
            new_j, new = next_j, found
        return new_j


@dataclass(frozen=True, slots=True)
class Outlook:
    """`caveats` explains each assumption that fails. With too little data there is no forecast."""

    battery_j: float
    observed_s: float
    forecast: Forecast | DailyForecast | None
    caveats: dict[Caveat, str]

    @property
    def method(self) -> Method | None:
        if self.forecast is None:
            return None
        return "own_days" if isinstance(self.forecast, DailyForecast) else "closed_form"


def forecast(drift: Drift, ladder: list[Variance], horizon_s: float) -> Forecast | None:
    """Uses the variance over spans as long as the horizon, so weak correlation and held readings count."""
    if not ladder or drift.drift_w is None:
        return None
    shortest, longest = ladder[0], ladder[-1]
    if all(each.j2_per_s <= ROUNDING_W**2 * each.batch_s for each in ladder):
        drift_w = drift.drift_w if abs(drift.drift_w) > ROUNDING_W else 0.0
        return Forecast(drift_w, 0.0, inf, drift.observed_s, horizon_s)
    within = [each for each in ladder if each.batch_s <= horizon_s] or [shortest]
    correlated = any(
        each.j2_per_s > shortest.j2_per_s * chdtri(each.freedom, _FALSE_ALARM) / each.freedom
        for each in ladder
    )
    used, evidence_s = within[-1], drift.observed_s
    if correlated or used.j2_per_s < shortest.j2_per_s / 4.0:
        # A cycle cancels over its period, but the battery must still get through its trough.
        used = max(within, key=lambda each: each.j2_per_s)
    if correlated and 0.0 < used.j2_per_s < longest.j2_per_s:
        evidence_s *= used.j2_per_s / longest.j2_per_s
    return Forecast(drift.drift_w, used.j2_per_s, used.freedom, evidence_s, horizon_s, correlated)


def look_ahead(ledger: Ledger, now: float, horizon_s: float) -> Outlook:
    """The closed form, from the charge estimated for `now`: the ledger may be a meter's interval behind."""
    settings, drift, battery_j = ledger.settings, ledger.drift(), ledger.estimate(now).battery_j
    ahead = forecast(drift, ledger.history.ladder(settings.slot_s), horizon_s)
    caveats: dict[Caveat, str] = {}
    if ahead is None:
        caveats["too_little_data"] = (
            f"meters have covered {drift.observed_s:,.0f} s, "
            f"and an outlook needs {least_history_s(settings.slot_s):,.0f} s"
        )
    else:
        caveats |= _doubts(ahead, ledger, drift.observed_s, battery_j)
    return Outlook(battery_j, drift.observed_s, ahead, caveats | _silences(ledger, now, drift.observed_s))


def look_ahead_by_days(
    ledger: Ledger, now: float, horizon_s: float, waiting: Iterable[Work]
) -> Outlook | None:
    """From the site's own days at the same hours; None where those are too few or show no pattern."""
    settings, lag_s = ledger.settings, now - (ledger.settled_until or 0.0)
    ahead = daily_forecast(ledger.history, settings.slot_s, lag_s, horizon_s, settings.battery, waiting)
    if ahead is None:
        return None
    observed_s = ahead.days * DAY_S
    caveats = _silences(ledger, now, observed_s)
    if horizon_s > observed_s / 4.0:
        caveats["short_history"] = (
            f"the horizon is over a quarter of the {ahead.days} days of history, "
            "which show too few spells of weather, so the deficit may be larger"
        )
    if ahead.exceeds_discharge_limit():
        caveats["battery_limits"] = (
            "the load may exceed the battery's power limit; the deficit counts that, but no reserve avoids it"
        )
    return Outlook(ledger.estimate(now).battery_j, observed_s, ahead, caveats)


def _silences(ledger: Ledger, now: float, observed_s: float) -> dict[Caveat, str]:
    settings = ledger.settings
    sources = ledger.harvest.report(settings.sources, now)
    if stale := [each.name for each in sources if each.stale]:
        names = ", ".join(stale[:3]) + (f" and {len(stale) - 3} more" if len(stale) > 3 else "")
        supply = any(settings.sources.measures.get(name, "supply") == "supply" for name in stale)
        effect = "silence counts as no supply" if supply else "the model stands in"
        return {"stale_telemetry": f"no recent reading from {names}; {effect}"}
    if observed_s and all(each.measures == "load" for each in ledger.harvest.meters.values()):
        return {"stale_telemetry": "no meter has reported any harvest; silence counts as no supply"}
    return {}


def _doubts(ahead: Forecast, ledger: Ledger, observed_s: float, battery_j: float) -> dict[Caveat, str]:
    doubts: dict[Caveat, str] = {}
    battery = ledger.settings.battery
    if ahead.horizon_s > observed_s:
        doubts["short_history"] = (
            f"the horizon is longer than the {observed_s:,.0f} s of history, "
            "which cannot show a slower change, such as nightfall"
        )
    if ahead.correlated:
        doubts["correlated_supply"] = (
            "supply or load comes in long spells, as under sun or wind; "
            "the figures are rough, and take no account of the time of day or the weather"
        )
    if battery.capacity_j < inf:
        room_j = max(0.0, battery.capacity_j - battery_j)
        if replace(ahead, drift_w=-ahead.drift_w).chance(room_j) > _FILLS_CHANCE:
            doubts["battery_fills"] = (
                "the battery may fill within the horizon and spill energy that the figures count on, "
                "so the deficit may be larger"
            )
    if battery.charge_efficiency < 1.0 or battery.leakage_per_day:
        doubts["battery_losses"] = "the figures leave out the battery's losses, so the deficit may be larger"
    if min(battery.max_charge_w, battery.max_discharge_w) < inf:
        doubts["battery_limits"] = (
            "the figures leave out the battery's power limits, so the deficit may be larger"
        )
    return doubts


@lru_cache(maxsize=64)
def _variance_ratios(freedom: float) -> list[tuple[float, float]]:
    """Values of ν/χ² and their weights, by Gauss-Hermite quadrature over its normal score."""
    ratios, weights = freedom / chdtri(freedom, ndtr(_NORMAL_SCORES)), _NORMAL_WEIGHTS / _NORMAL_WEIGHTS.sum()
    return list(zip(ratios.tolist(), weights.tolist(), strict=True))
