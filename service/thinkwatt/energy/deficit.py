"""The deficit of a Brownian battery, in closed form.

The paper's battery starts empty. One that starts with B₀ has the deficit (D_T - B₀)⁺, so each formula is
the paper's, read at the depth B₀ + z. The battery is unbounded and lossless, as Theorem 1 requires.
"""

from dataclasses import dataclass
from math import copysign, erfc, exp, inf, log, pi, sqrt

from scipy.special.cython_special import erfcx

from thinkwatt.errors import InputError

# The product of any two inputs is then still a float.
MAX_MAGNITUDE = 1e150
_MIN_RISK = 1e-300
_ROOT_HALF = sqrt(0.5)
_MEAN_AT_BALANCE = sqrt(2.0 / pi)
# Below this |μ|√T/σ, a series is more exact than the difference that it replaces; both keep 11 digits.
_NEAR_BALANCE = 1e-3


@dataclass(frozen=True, slots=True)
class BrownianBattery:
    """B_t = B₀ + μt + σW_t, and D_T = (-min B_t)⁺, the auxiliary energy bought by the horizon T.

    `drift_w` is μ, supply less load, so it is positive in surplus. `variance_j2_per_s` is σ², and
    `battery_j` is B₀.
    """

    drift_w: float
    variance_j2_per_s: float
    battery_j: float = 0.0

    def __post_init__(self) -> None:
        _require("drift_w", self.drift_w, -MAX_MAGNITUDE, MAX_MAGNITUDE)
        _require("variance_j2_per_s", self.variance_j2_per_s, 0.0, MAX_MAGNITUDE)
        _require("battery_j", self.battery_j, 0.0, MAX_MAGNITUDE)

    def cdf(self, deficit_j: float, horizon_s: float) -> float:
        """P(D_T ≤ z) = Φ((z + μT)/σ√T) - exp(-2μz/σ²) Φ((μT - z)/σ√T): the paper's Lemma 3."""
        _require("deficit_j", deficit_j, -inf, inf)
        spread_j, depth_j = self._spread_j(horizon_s), self.battery_j + deficit_j
        if deficit_j < 0.0 or depth_j == 0.0 or not spread_j:
            return 1.0 - self.tail(deficit_j, horizon_s)
        end, rebound = self._paths(depth_j, horizon_s, spread_j)
        return max(0.0, _above(-end) - rebound)

    def tail(self, deficit_j: float, horizon_s: float) -> float:
        """P(D_T > z), which keeps its digits where 1 - `cdf` would be rounded to zero."""
        _require("deficit_j", deficit_j, -inf, inf)
        spread_j, depth_j = self._spread_j(horizon_s), self.battery_j + deficit_j
        if deficit_j < 0.0:
            return 1.0
        if not spread_j:
            return float(self._certain_j(horizon_s) > deficit_j)
        if depth_j == 0.0:
            return 1.0
        end, rebound = self._paths(depth_j, horizon_s, spread_j)
        return min(1.0, _above(end) + rebound)

    def chance_of_deficit(self, horizon_s: float) -> float:
        """P(D_T > 0). It is 1 for an empty battery with any variance, however large the surplus."""
        return self.tail(0.0, horizon_s)

    def mean_j(self, horizon_s: float) -> float:
        """E[D_T], the integral of the tail, as in the proof of Theorem 2."""
        spread_j = self._spread_j(horizon_s)
        if not spread_j:
            return self._certain_j(horizon_s)
        shift_j = self.drift_w * horizon_s
        end, rebound = self._paths(self.battery_j, horizon_s, spread_j)
        density = _density(end)
        if end <= 0.0:
            at_end_j = spread_j * density - (self.battery_j + shift_j) * _above(end)
        else:
            at_end_j = spread_j * density * (1.0 - end * _mills(end)) if density else 0.0
        if abs(shift_j) >= _NEAR_BALANCE * spread_j and shift_j:
            on_the_way_j = self.variance_j2_per_s / (2.0 * self.drift_w) * (rebound - _above(end))
        elif density:
            on_the_way_j = spread_j * density * _mills_fall(self.battery_j / spread_j, shift_j / spread_j)
        else:
            on_the_way_j = 0.0
        return max(0.0, at_end_j + on_the_way_j)

    def quantile_j(self, probability: float, horizon_s: float) -> float:
        """The least z with P(D_T ≤ z) ≥ `probability`."""
        _require("probability", probability, 0.0, 1.0)
        return max(0.0, self.reserve_j(1.0 - probability, horizon_s) - self.battery_j)

    def reserve_j(self, risk: float, horizon_s: float) -> float:
        """The least starting charge with P(D_T > 0) ≤ `risk`, whatever `battery_j` is now.

        With any variance, no charge is enough for a risk of zero (or below 1e-300), which gives inf.
        """
        _require("risk", risk, 0.0, 1.0)
        spread_j, shift_j = self._spread_j(horizon_s), self.drift_w * horizon_s
        if risk == 1.0:
            return 0.0
        if not spread_j:
            return max(0.0, -shift_j)
        if risk < _MIN_RISK:
            return inf
        # Newton's method on the concave log of the tail, from Chernoff's bound: no step overshoots.
        target = log(risk)
        reach_j = spread_j * sqrt(-2.0 * target)
        if 2.0 * shift_j > reach_j:
            depth_j = -target * (self.variance_j2_per_s / (2.0 * self.drift_w))
        else:
            depth_j = reach_j - shift_j
        for _ in range(100):
            end, rebound = self._paths(depth_j, horizon_s, spread_j)
            tail = _above(end) + rebound
            slope = 2.0 * (_density(end) + shift_j / spread_j * rebound)
            if not (0.0 < tail < risk and slope > 0.0):
                break
            step_j = (target - log(tail)) * (tail / slope) * spread_j
            depth_j = max(0.0, depth_j - step_j)
            if step_j <= 1e-13 * depth_j:
                break
        return depth_j

    def asymptote_j(self, horizon_s: float) -> float:
        """E[D_T] for large T, by Theorem 2: linear in deficit, as √T at balance, bounded in surplus."""
        spread_j = self._spread_j(horizon_s)
        if self.drift_w == 0.0:
            return max(0.0, _MEAN_AT_BALANCE * spread_j - self.battery_j)
        dip_j = self.variance_j2_per_s / (2.0 * abs(self.drift_w))
        if self.drift_w < 0.0:
            return max(0.0, dip_j - self.drift_w * horizon_s - self.battery_j)
        return dip_j * exp(-self.battery_j / dip_j) if dip_j else 0.0

    def kappa(self, horizon_s: float) -> float:
        """κ = μT / (σ√(2T/π)), drift against fluctuation; ±inf when there is drift and no variance."""
        spread_j, shift_j = self._spread_j(horizon_s), self.drift_w * horizon_s
        if not spread_j:
            return copysign(inf, shift_j) if shift_j else 0.0
        return shift_j / spread_j / _MEAN_AT_BALANCE

    def crossover_s(self) -> float:
        """σ²/μ², the horizon at which the drift |μ|T overtakes the fluctuation σ√T; inf with no drift."""
        return self.variance_j2_per_s / self.drift_w / self.drift_w if self.drift_w else inf

    def _spread_j(self, horizon_s: float) -> float:
        _require("horizon_s", horizon_s, 0.0, MAX_MAGNITUDE)
        return sqrt(self.variance_j2_per_s) * sqrt(horizon_s)

    def _certain_j(self, horizon_s: float) -> float:
        return max(0.0, -self.drift_w * horizon_s - self.battery_j)

    def _paths(self, depth_j: float, horizon_s: float, spread_j: float) -> tuple[float, float]:
        """A path that falls by z = `depth_j` either ends below that depth, or rebounds above it.

        Gives the standard score (z + μT)/σ√T of the first, and the chance of the second.
        """
        shift_j = self.drift_w * horizon_s
        end, mirrored = (depth_j + shift_j) / spread_j, (depth_j - shift_j) / spread_j
        if mirrored >= 0.0:
            # Equal to the line below, whose factors overflow and underflow under a strong negative drift.
            return end, _density(end) * _mills(mirrored)
        return end, exp(-2.0 * (self.drift_w * (depth_j / self.variance_j2_per_s))) * _above(mirrored)


def deviation(kappa: float) -> float:
    """(E[D_T] - (-μ)⁺T) / (σ√(2T/π)) from an empty battery: the paper's curve against κ.

    It is even, because reversing the drift adds exactly |μ|T to E[D_T]. Taking the surplus side avoids
    subtracting that again.
    """
    _require("kappa", kappa, -inf, inf)
    if abs(kappa) > MAX_MAGNITUDE:
        return pi / 4.0 / abs(kappa)
    return BrownianBattery(abs(kappa) * _MEAN_AT_BALANCE, 1.0).mean_j(1.0) / _MEAN_AT_BALANCE


def _require(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}")


def _density(score: float) -> float:
    return exp(-0.5 * score * score) / sqrt(2.0 * pi)


def _above(score: float) -> float:
    """The paper's Q = 1 - Φ."""
    return 0.5 * erfc(score * _ROOT_HALF)


def _mills(score: float) -> float:
    """Mills' ratio M = Q/φ."""
    return erfcx(score * _ROOT_HALF) / _MEAN_AT_BALANCE


def _mills_fall(score: float, half_width: float) -> float:
    """(M(x - h) - M(x + h)) / 2h for small h, by Taylor's series and M' = xM - 1."""
    mills = _mills(score)
    first = score * mills - 1.0
    third = 2.0 * first + score * (mills + score * first)
    return -first - half_width * half_width * third / 6.0
