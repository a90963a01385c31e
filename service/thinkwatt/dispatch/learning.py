"""What settlements teach: factors on time, energy and tokens, and whether promises hold."""

from itertools import chain
from math import inf, log
from typing import TypeVar

from msgspec import Struct

from thinkwatt.dispatch.events import Modelled
from thinkwatt.dispatch.record import Record, Report
from thinkwatt.dispatch.settings import SiteSettings
from thinkwatt.routing.task import Corrections, length_key

Key = TypeVar("Key")

_WARM_UP = 20
_MEMORY = 200
_LIMIT = 4.0
_CHECKS = 1000
# The watch is tuned to a tripling of the odds of failure. At this threshold, a model that exactly keeps
# its promise goes more than 20,000 outcomes between false alarms on average (Lorden's bound for CUSUM).
_ODDS = 3.0
_THRESHOLD = log(20_000)


class Factor(Struct):
    """Observed over modelled, averaged over about the last 200 reports.

    A report counts as at most four times, and at least a quarter of, the factor so far, and the factor
    keeps within the same bounds of 1. One report therefore moves it by 1.5 % at most in the long run.
    """

    value: float = 1.0
    reports: int = 0
    updated_at: float = 0.0

    def update(self, ratio: float, weight: float, now: float) -> float | None:
        """The factor to apply, once there are reports enough."""
        self.reports += 1
        self.updated_at = now
        ratio = min(max(ratio, self.value / _LIMIT), self.value * _LIMIT)
        # The catalog counts as earlier reports, so that the first ones weigh little.
        self.value += weight * (ratio - self.value) / min(self.reports + _WARM_UP, _MEMORY)
        self.value = min(max(self.value, 1.0 / _LIMIT), _LIMIT)
        return self.value if self.reports >= _WARM_UP else None


class Length(Struct):
    """The share of their `max_tokens` that pinned tasks use, averaged over about the last 200 reports."""

    share: float = 1.0
    reports: int = 0

    def update(self, share: float) -> float:
        self.reports += 1
        # The whole cap counts as one earlier report, so that a first short answer is not taken for the rule.
        self.share += (min(share, 1.0) - self.share) / min(self.reports + 1, _MEMORY)
        return self.share


class Promise(Struct):
    """Observed against promised success, with Page's CUSUM on the log-likelihood ratio.

    The `run_` sums cover the outcomes since the evidence was last zero. Tasks up to `since_serial`
    were promised before the latest alarm, and cannot raise another.
    """

    outcomes: int = 0
    correct: int = 0
    promised: float = 0.0
    evidence: float = 0.0
    run_correct: int = 0
    run_promised: float = 0.0
    alarms: int = 0
    trust: float = 1.0
    distrusted_until: float = inf
    since_serial: int = 0

    def observe(self, promised: float, correct: bool, serial: int) -> bool:
        """Whether this outcome completes the evidence that the promise is broken."""
        self.outcomes += 1
        self.correct += correct
        self.promised += promised
        if serial <= self.since_serial:
            return False
        self.evidence += (0.0 if correct else log(_ODDS)) - log(promised + _ODDS * (1.0 - promised))
        self.run_correct += correct
        self.run_promised += promised
        broken = self.evidence >= _THRESHOLD
        if broken:
            self.alarms += 1
            self.trust = max(self.trust * self.run_correct / self.run_promised, 0.01)
        if broken or self.evidence <= 0.0:
            self.evidence, self.run_correct, self.run_promised = 0.0, 0, 0.0
        return broken


class Lessons(Struct):
    """`tokens` and `promises` are keyed by class and model."""

    time: dict[str, Factor] = {}
    energy: dict[str, Factor] = {}
    tokens: dict[tuple[str, str], Factor] = {}
    promises: dict[tuple[str, str], Promise] = {}
    checked_at: float = 0.0
    lengths: dict[tuple[str, int], Length] = {}


class Learning:
    """Keeps `corrections`, which routing reads, in step with `lessons`, which are stored."""

    def __init__(self, lessons: Lessons, settings: SiteSettings) -> None:
        self.lessons = lessons
        self.corrections = Corrections()
        self._settings = settings
        self._publish()

    def configure(self, settings: SiteSettings) -> None:
        """Lessons about figures that the new site file replaces are dropped."""
        old, lessons, self._settings = self._settings, self.lessons, settings
        for by_model in (lessons.time, lessons.energy):
            for model in [m for m in by_model if old.cost_digests.get(m) != settings.cost_digests.get(m)]:
                del by_model[model]
        for by_pair in (lessons.tokens, lessons.promises):
            for pair in [p for p in by_pair if _curve_digest(old, p) != _curve_digest(settings, p)]:
                del by_pair[pair]
        lessons.lengths = {
            key: each for key, each in lessons.lengths.items() if key[0] in settings.cost_digests
        }
        self._publish()

    def advance(self, now: float) -> None:
        """A model that is thought bad gets no tasks to redeem itself with, so the thought has to fade."""
        # On a grid of time, so that a replica restored from a snapshot does it at the same events.
        step_s = self._settings.distrust_s / _CHECKS
        if now // step_s == self.lessons.checked_at // step_s:
            return
        lessons, self.lessons.checked_at = self.lessons, now
        for promise in lessons.promises.values():
            if now >= promise.distrusted_until:
                promise.trust, promise.distrusted_until = 1.0, inf
        for factor in chain(lessons.time.values(), lessons.energy.values(), lessons.tokens.values()):
            if factor.value > 1.0 and (spells := (now - factor.updated_at) // self._settings.distrust_s) >= 1:
                factor.value, factor.updated_at = factor.value**0.5**spells, now
        self._publish()

    def settle(self, record: Record, report: Report, modelled: Modelled, serial: int, now: float) -> None:
        """`serial` is that of the latest task admitted. A run on another model teaches nothing."""
        if report.model not in (None, record.offer.option.model):
            return
        # A run that generated nothing failed to start, and says nothing about the model.
        if report.tokens and self._settings.learn:
            self._correct(record, report, modelled, now)
        if report.correct is not None and record.task.model is None and report.followed:
            pair, promises = (record.task_class, record.offer.option.model), self.lessons.promises
            promise = promises.get(pair) or promises.setdefault(pair, Promise())
            if promise.observe(record.offer.option.success_probability, report.correct, record.serial):
                promise.since_serial, promise.distrusted_until = serial, now + self._settings.distrust_s
                self._publish()

    def _correct(self, record: Record, report: Report, modelled: Modelled, now: float) -> None:
        """On a server, `modelled` is for the batch that the task really met, and so allows for it."""
        option, lessons, corrections = record.offer.option, self.lessons, self.corrections
        model, pair = option.model, (record.task_class, option.model)

        def learn(
            factors: dict[Key, Factor], applied: dict[Key, float], key: Key, ratio: float, weight: float
        ) -> None:
            factor = factors.get(key) or factors.setdefault(key, Factor())
            if (value := factor.update(ratio, weight, now)) is not None:
                applied[key] = value

        # Fixed overheads swamp a run that stops early, so it counts for less.
        weight = min(report.tokens / max(option.expected_tokens, 1.0), 1.0)
        if report.duration_s and modelled.duration_s:
            learn(lessons.time, corrections.time, model, report.duration_s / modelled.duration_s, weight)
        # One task's part of a server's energy is an attribution, and cannot correct its figures.
        if report.energy_j and modelled.energy_j and record.offer.batched is None:
            learn(lessons.energy, corrections.energy, model, report.energy_j / modelled.energy_j, weight)
        if not report.followed:
            return
        if modelled.tokens:
            learn(lessons.tokens, corrections.tokens, pair, report.tokens / modelled.tokens, 1.0)
        if record.task.model and (max_tokens := record.task.max_tokens):
            key = length_key(model, max_tokens)
            corrections.lengths[key] = lessons.lengths.setdefault(key, Length()).update(
                report.tokens / max_tokens
            )

    def _publish(self) -> None:
        lessons, corrections = self.lessons if self._settings.learn else Lessons(), self.corrections
        corrections.time, corrections.energy = _ready(lessons.time), _ready(lessons.energy)
        corrections.tokens = _ready(lessons.tokens)
        corrections.lengths = {key: each.share for key, each in lessons.lengths.items()}
        corrections.success = {
            pair: each.trust for pair, each in lessons.promises.items() if each.trust < 1.0
        }


def _ready(factors: dict[Key, Factor]) -> dict[Key, float]:
    return {key: factor.value for key, factor in factors.items() if factor.reports >= _WARM_UP}


def _curve_digest(settings: SiteSettings, pair: tuple[str, str]) -> str | None:
    return settings.curve_digests.get(pair[0], {}).get(pair[1])
