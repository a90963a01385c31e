"""The policies side by side on one timeline, with the bound that none can beat."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial

from thinkwatt.config.site_file import SiteFile
from thinkwatt.dispatch.policies import POLICIES
from thinkwatt.errors import InputError
from thinkwatt.lab.optimum import lower_bound_j, weighted_bound
from thinkwatt.lab.simulator import Result, require_policy, simulate, with_settings
from thinkwatt.lab.summary import (
    Grid,
    Summary,
    duration,
    refusal_notes,
    si,
    site_battery_words,
    workload_document,
    workload_facts,
)
from thinkwatt.lab.workload import Timeline

# A bound below this share of consumption is the solver's zero, and no ratio to it means anything.
_NOTHING = 1e-7


@dataclass(frozen=True, slots=True)
class Comparison:
    """`deferrable` is whether any task may wait. `weighted_bound` is in the signal's grams or money."""

    file: SiteFile
    timeline: Timeline
    results: tuple[Result, ...]
    lower_bound_j: float
    deferrable: bool
    weighted_bound: float | None = None

    def over_bound(self, result: Result) -> float | None:
        if self.lower_bound_j <= _NOTHING * result.consumed_j:
            return None
        return result.deficit_j / self.lower_bound_j

    def document(self, notes: Sequence[str] = ()) -> dict[str, object]:
        site = self.file.site
        return {
            "version": 1,
            "workload": workload_document(self.timeline),
            "battery_capacity_j": site.battery_capacity_j,
            "battery_initial_j": site.battery_initial_j,
            "charge_efficiency": site.charge_efficiency,
            "lower_bound_j": self.lower_bound_j,
            **({"weighted_bound": self.weighted_bound} if self.timeline.signal else {}),
            "policies": {
                each.policy: {
                    name: value
                    for name, value in asdict(each).items()
                    if name not in ("policy", "trace") and value is not None
                }
                | {"renewable_share": each.renewable_share, "over_bound": self.over_bound(each)}
                for each in self.results
            },
            "notes": [*notes, *self._notes()],
        }

    def summary(self, notes: Sequence[str] = ()) -> Summary:
        site, results = self.file.site, self.results
        facts = [
            *workload_facts(self.timeline),
            ("battery", site_battery_words(site, self.timeline.demand_w)),
            ("bound", f"{si(self.lower_bound_j, 'J')}: no scheduler buys less, even knowing the future"),
        ]
        rows = [
            ["auxiliary energy", *(si(each.deficit_j, "J") for each in results)],
            ["× the bound", *("-" if r is None else f"{r:,.3f}" for r in map(self.over_bound, results))],
            ["renewable share", *(f"{each.renewable_share:.1%}" for each in results)],
            ["consumed", *(si(each.consumed_j, "J") for each in results)],
            ["curtailed", *(si(each.curtailed_j, "J") for each in results)],
            ["lost in the battery", *(si(each.lost_j, "J") for each in results)],
            ["left in the battery", *(si(each.battery_j, "J") for each in results)],
            ["tasks", *(f"{each.tasks:,}" for each in results)],
            *(
                [f"  on {model}", *(f"{each.models.get(model, 0):,}" for each in results)]
                for model in sorted({model for each in results for model in each.models})
            ),
            ["  refused", *(f"{sum(each.refusals.values()):,}" for each in results)],
            *(
                [f"    {code}", *(f"{each.refusals.get(code, 0):,}" for each in results)]
                for code in self._refusal_codes()
            ),
            ["missed deadlines", *(f"{each.missed_deadlines:,}" for each in results)],
            ["tasks that waited", *(f"{each.deferred:,}" for each in results)],
            ["their mean wait", *(duration(each.mean_wait_s) if each.deferred else "-" for each in results)],
            ["longest queue", *(f"{each.most_waiting:,}" for each in results)],
        ]
        if signal := self.timeline.signal:
            facts.append((f"{signal.objective} bound", signal.words(self.weighted_bound or 0.0)))
            rows.insert(0, [signal.objective, *(signal.words(each.weighted or 0.0) for each in results)])
        return Summary(
            facts, [Grid(["", *(each.policy for each in results)], rows)], [*notes, *self._notes()]
        )

    def _refusal_codes(self) -> list[str]:
        return sorted({code for each in self.results for code in each.refusals})

    def _notes(self) -> list[str]:
        codes = self._refusal_codes()
        notes = refusal_notes(codes, self.timeline)
        if {"at_capacity", "queue_full"} & set(codes):
            notes.append(
                "The bound serves the tasks refused for lack of room, so a policy may fall below it."
            )
        if self.file.servers:
            notes.append(
                "No task is settled here, so each keeps its server busy for its whole budget, and the bound "
                "leaves idle power out. For a site with servers, --plant gives truer figures."
            )
        if self.file.site.minimize != "energy" and not self.timeline.signal:
            notes.append(f"With no --signal, the site cannot minimize {self.file.site.minimize}.")
        if not self.deferrable:
            notes.append(
                "No task may wait, so every policy starts all at once. To compare them, try --defer mixed."
            )
        return notes


def compare(
    file: SiteFile,
    timeline: Timeline,
    policies: Sequence[str] = (),
    progress: Callable[[float], object] = lambda share: None,
) -> Comparison:
    """With none named, every policy runs, the site's own first.

    At a site that minimizes carbon or cost, the first policy also runs as it would for energy.
    """
    names = list(dict.fromkeys(policies or (file.site.policy, *POLICIES)))
    for name in names:
        require_policy(name)
    if next(timeline.submissions(), None) is None:
        raise InputError("no task arrives in time to end within the horizon; raise --horizon or --rate")
    deferrable = any(each.task.defer for each in timeline.submissions())
    # The core asks a policy only about tasks that may wait.
    runs = names if deferrable else names[:1]
    by_signal = bool(
        deferrable and timeline.signal and file.site.minimize != "energy" and names[0] != "myopic"
    )

    def advance(index: int, share: float) -> None:
        progress((index + share) / (len(runs) + by_signal))

    results = [simulate(file, timeline, name, partial(advance, index)) for index, name in enumerate(runs)]
    results += [replace(results[0], policy=name) for name in names[len(runs) :]]
    if by_signal:
        plain = simulate(
            with_settings(file, minimize="energy"), timeline, names[0], partial(advance, len(runs))
        )
        results.insert(1, replace(plain, policy=f"{names[0]} for energy"))
    weighted = weighted_bound(file, timeline) if timeline.signal else None
    return Comparison(file, timeline, tuple(results), lower_bound_j(file, timeline), deferrable, weighted)
