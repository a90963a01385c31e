"""The deficit to expect, from a drift and a variance that are themselves estimates."""

from dataclasses import dataclass
from itertools import pairwise
from math import inf, sqrt
from typing import Literal

import numpy as np
from scipy.special import chdtri, ndtr

from thinkwatt.energy.deficit import BrownianBattery
from thinkwatt.energy.drift import History, Variance
from thinkwatt.energy.ledger import Ledger

Caveat = Literal[
    "too_little_data",
    "short_history",
    "correlated_supply",
    "battery_fills",
    "battery_losses",
    "stale_telemetry",
]

CONFIDENCES = (0.5, 0.9, 0.99)
_FILLS_CHANCE = 0.05
_SCORES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_PANEL = np.polynomial.legendre.leggauss(8)


@dataclass(frozen=True, slots=True)
class Forecast:
    drift_w: float
    variance_j2_per_s: float
    freedom: float
    evidence_s: float
    horizon_s: float
    correlated: bool = False

    def chance(self, depth_j: float) -> float:
        span_s = self.horizon_s / (1.0 + self.horizon_s / self.evidence_s)
        drift_w = self.drift_w - depth_j / self.evidence_s
        variances = self.variance_j2_per_s * self.freedom / chdtri(self.freedom, ndtr(_SCORES))
        chances = [BrownianBattery(drift_w, v, depth_j).chance_of_deficit(span_s) for v in variances.tolist()]
        return min(1.0, float(np.dot(chances, _WEIGHTS) / _WEIGHTS.sum()))

    def reserve_j(self, risk: float) -> float:
        spread_j = sqrt(self.variance_j2_per_s * self.horizon_s * (1.0 + self.horizon_s / self.evidence_s))
        low, high = 0.0, max(0.0, -self.drift_w * self.horizon_s) + 20.0 * spread_j
        for _ in range(30):
            middle = (low + high) / 2.0
            low, high = (middle, high) if self.chance(middle) > risk else (low, middle)
        return high

    def mean_j(self, battery_j: float) -> float:
        edges = [max(battery_j, self.reserve_j(risk)) for risk in (0.9999, 0.5, 0.01, 1e-6)]
        return sum(
            (high - low) / 2.0 * weight * self.chance(low + (high - low) * (node + 1.0) / 2.0)
            for low, high in pairwise([battery_j, *edges])
            for node, weight in zip(_PANEL[0].tolist(), _PANEL[1].tolist(), strict=True)
        )


@dataclass(frozen=True, slots=True)
class Outlook:
    battery_j: float
    observed_s: float
    caveats: dict[Caveat, str]
    forecast: Forecast | None = None


def forecast(history: History, slot_s: float, horizon_s: float) -> Forecast | None:
    ladder, drift = history.ladder(slot_s), history.estimate(slot_s)
    if not ladder or drift.drift_w is None:
        return None
    used, evidence_s, correlated = ladder[0], drift.observed_s, _correlated(ladder)
    if correlated:
        within = [each for each in ladder if each.batch_s <= horizon_s] or ladder[:1]
        used = max(within, key=lambda each: each.j2_per_s)
        evidence_s *= used.j2_per_s / max(each.j2_per_s for each in ladder)
    return Forecast(drift.drift_w, used.j2_per_s, used.freedom, evidence_s, horizon_s, correlated)


def _correlated(ladder: list[Variance]) -> bool:
    return any(e.j2_per_s > ladder[0].j2_per_s * chdtri(e.freedom, 1e-3) / e.freedom for e in ladder[1:])


def look_ahead(ledger: Ledger, now: float, horizon_s: float) -> Outlook:
    settings, battery = ledger.settings, ledger.settings.battery
    battery_j, observed_s = ledger.estimate(now).battery_j, ledger.drift().observed_s
    ahead = forecast(ledger.history, settings.slot_s, horizon_s)
    caveats: dict[Caveat, str] = {}
    if ahead is None:
        caveats["too_little_data"] = f"the ledger has settled only {observed_s:g} s"
    else:
        if horizon_s > observed_s:
            caveats["short_history"] = "the horizon is longer than the history"
        if ahead.correlated:
            caveats["correlated_supply"] = "net energy is correlated over time"
        rising = Forecast(-ahead.drift_w, ahead.variance_j2_per_s, ahead.freedom, ahead.evidence_s, horizon_s)
        if (
            battery.capacity_j < inf
            and rising.chance(max(0.0, battery.capacity_j - battery_j)) > _FILLS_CHANCE
        ):
            caveats["battery_fills"] = "the battery may fill within the horizon"
        if battery.charge_efficiency < 1.0 or battery.leakage_per_day:
            caveats["battery_losses"] = "the battery loses energy"
    if any(each.stale for each in ledger.harvest.report(settings.sources, now)):
        caveats["stale_telemetry"] = "a source is silent"
    return Outlook(battery_j, observed_s, caveats, ahead)
