"""How often the outlook's 90 % bound holds. On the paper's workload the target is 87 to 93 %.

On the NREL array, 6 and 24 hours ahead, it is 85 % with at most half of the closed form's pinball loss.
On any other supply the loss must be no more than the closed form's.

    python -m benchmarks.outlook [paper] [core] [real] [cost]

`paper` and `real` feed the service's estimator and forecast from arrays. `core` runs the same draws
through both the arrays and the service's own state machine, to show that they agree.
"""

import asyncio
import sys
from collections import defaultdict
from collections.abc import Iterator
from tempfile import TemporaryDirectory
from timeit import repeat

import numpy as np
from numpy.typing import NDArray

from benchmarks.public_data import data_file
from thinkwatt.api.metrics import render
from thinkwatt.api.outlook import outlook_of
from thinkwatt.api.runtime import Runtime
from thinkwatt.config.build import offline_dispatcher
from thinkwatt.config.site_file import SiteFile
from thinkwatt.dispatch.dispatcher import Dispatcher, Submission, run
from thinkwatt.energy.battery import Battery
from thinkwatt.energy.daily import daily_forecast
from thinkwatt.energy.deficit import BrownianBattery
from thinkwatt.energy.drift import Drift, History
from thinkwatt.energy.outlook import Forecast, forecast, look_ahead
from thinkwatt.energy.profile import Floats
from thinkwatt.lab.paper.workload import route_workload
from thinkwatt.lab.paper_tasks import ARRIVALS_PER_S, HARVEST_VARIANCE_J2, PAPER_TASKS
from thinkwatt.lab.readers import Supply, read_supply
from thinkwatt.lab.workload import Timeline, Workload
from thinkwatt.routing.catalog import paper_catalog
from thinkwatt.routing.router import Router
from thinkwatt.store.journal import Journal
from thinkwatt.store.open import open_log

TARGET = (0.87, 0.93)
TRIALS, CORE_TRIALS = 3000, 200
HISTORIES_S = (300, 900, 3600, 21_600, 86_400)
HORIZONS_S = (60, 300, 900, 3600, 21_600)
DAY_S = 86_400
WINDOW_S = SiteFile().site.estimate_window_s
PAPER = route_workload()
HORIZONS_H = (1, 6, 24, 72)
BATTERIES = {"unbounded": Battery(), "12 h": Battery(PAPER.supply_w * DAY_S / 2, 0.9), "none": Battery(0.0)}
_WARM_UP_S = 40
_OPTIONS = [Router(paper_catalog()).choose(task) for task in PAPER_TASKS]
# A task starts in mid-slot and draws steady power.
_PROFILES_J = [
    each.energy_j * np.diff(np.clip((np.arange(_WARM_UP_S) - 0.5) / each.thinking_time_s, 0.0, 1.0))
    for each in _OPTIONS
]


def load_j(starts: NDArray[np.int64], kinds: NDArray[np.int64], slots: int) -> Floats:
    counts = np.bincount(kinds * slots + starts, minlength=len(_OPTIONS) * slots).reshape(-1, slots)
    each = [np.convolve(row, profile)[:slots] for row, profile in zip(counts, _PROFILES_J, strict=True)]
    return np.asarray(np.sum(each, axis=0))


def draw(rng: np.random.Generator, slots: int) -> tuple[Floats, Floats]:
    """The paper's harvest and load, by the second."""
    drawn, scale_j = slots + _WARM_UP_S, HARVEST_VARIANCE_J2 / PAPER.supply_w
    tasks = rng.poisson(ARRIVALS_PER_S * drawn)
    load = load_j(rng.integers(drawn, size=tasks), rng.integers(len(_OPTIONS), size=tasks), drawn)
    return rng.gamma(PAPER.supply_w / scale_j, scale_j, slots), load[_WARM_UP_S:]


def forecasts(past_j: Floats, *horizons_s: int) -> tuple[Drift, list[Forecast]]:
    history = History()
    history.extend(past_j, WINDOW_S)
    drift, ladder = history.estimate(1.0), history.ladder(1.0)
    return drift, [ahead for each in horizons_s if (ahead := forecast(drift, ladder, each))]


def falls_j(net_j: Floats) -> Floats:
    """The deficit of an empty, unbounded battery after each slot: Theorem 1."""
    return np.maximum.accumulate(np.maximum(-np.cumsum(net_j), 0.0))


def _trial(rng: np.random.Generator) -> Iterator[tuple[str, int, object, float]]:
    """Each finding as a table, a row, a column and a value."""
    now = max(HISTORIES_S)
    supply, load = draw(rng, now + max(HORIZONS_S))
    net, variance = supply - load, PAPER.battery(0.0).variance_j2_per_s
    fallen = falls_j(net[now:])
    for past_s in HISTORIES_S:
        past = net[now - past_s : now]
        drift, aheads = forecasts(past, *HORIZONS_S)
        charge_j = past.sum() + falls_j(past)[-1]
        plug_in = BrownianBattery(drift.drift_w or 0.0, drift.variance_j2_per_s or 0.0)
        for horizon_s, ahead in zip(HORIZONS_S, aheads, strict=True):
            fall_j, bound_j = fallen[horizon_s - 1], ahead.bound_j(0.9, 0.0)
            yield "90 % bound", past_s, horizon_s, fall_j <= bound_j
            yield "90 % bound, from the run's own charge", past_s, horizon_s, fall_j <= max(bound_j, charge_j)
            held = fall_j <= plug_in.quantile_j(0.9, horizon_s)
            yield "90 % bound, were the estimates taken as exact", past_s, horizon_s, held
            if horizon_s == 3600:
                for confidence in (0.5, 0.99):
                    held = fall_j <= ahead.bound_j(confidence, 0.0)
                    yield "other bounds, an hour ahead", past_s, confidence, held
        error = abs(plug_in.variance_j2_per_s - variance) / (drift.variance_error_j2_per_s or 0.0)
        yield "estimates", past_s, "σ²/true", plug_in.variance_j2_per_s / variance
        yield "estimates", past_s, "σ² in 2 SE", error <= 2.0
        yield "estimates", past_s, "μ in 2 SE", abs(plug_in.drift_w) <= 2.0 * (drift.drift_error_w or 0.0)
        yield "estimates", past_s, "critical", drift.regime == "critical"
        yield "estimates", past_s, "correlated", aheads[0].correlated
    supply, load = supply[now - 21_600 : now + 3600], load[now - 21_600 : now + 3600]
    for name, other in (
        ("supply ×0.9", 0.9 * supply),
        ("supply ×1.1", 1.1 * supply),
        ("meter 60 s", supply.reshape(-1, 60).mean(axis=1).repeat(60)),
        ("meter 900 s", supply.reshape(-1, 900).mean(axis=1).repeat(900)),
    ):
        past, future = np.split(other - load, [21_600])
        for past_s in (900, 3600, 21_600):
            _, (ahead,) = forecasts(past[-past_s:], 3600)
            held = falls_j(future)[-1] <= ahead.bound_j(0.9, 0.0)
            yield "90 % bound an hour ahead, on variants", past_s, name, held


def paper() -> None:
    rng = np.random.default_rng(0)
    tables: dict[str, dict[int, dict[object, float]]] = defaultdict(
        lambda: defaultdict(lambda: defaultdict(float))
    )
    for _ in range(TRIALS):
        for table, row, column, value in _trial(rng):
            tables[table][row][column] += value / TRIALS
    print(f"{TRIALS} trials; a share near 90 % has a standard error of {(0.09 / TRIALS) ** 0.5:.1%}")
    for title, rows in tables.items():
        print(f"\n{title}\n{'history_s':>9}", *(f"{column!s:>12}" for column in rows[3600]))
        for row, cells in rows.items():
            print(f"{row:9}", *(f"{share:12.1%}" for share in cells.values()))
    for row, cells in tables["90 % bound"].items():
        for column, share in cells.items():
            if not TARGET[0] <= share <= TARGET[1]:
                print(f"Off target: {share:.1%} with {row} s of history and a horizon of {column} s")


def _replay(timeline: Timeline, dispatcher: Dispatcher) -> Iterator[int]:
    """Gives the seconds passed, after each reading."""
    for each in timeline:
        if isinstance(each, Submission):
            run(dispatcher.site, dispatcher.admit([each], None))
        else:
            run(dispatcher.site, dispatcher.read([each], None))
            yield round(each.at - timeline.start_s)


def core() -> None:
    past_s, horizon_s, file, rows = 900, 300, SiteFile(), []
    for seed in range(CORE_TRIALS):
        # The last minute of a workload has no arrivals.
        timeline = Timeline(file, Workload(horizon_s=past_s + horizon_s + 60, seed=seed))
        dispatcher, levels_j, ahead = offline_dispatcher(file), [], None
        for passed_s in _replay(timeline, dispatcher):
            ledger = dispatcher.site.ledger
            levels_j.append(ledger.totals.battery_j - ledger.totals.deficit_j)
            if passed_s == past_s:
                ahead = look_ahead(ledger, timeline.start_s + past_s, horizon_s).forecast
        assert ahead is not None
        tasks = list(timeline.submissions())
        starts = np.array([int((each.at or 0.0) - timeline.start_s) for each in tasks])
        kinds = np.array([PAPER_TASKS.index(each.task) for each in tasks])
        net = np.array([each.value for each in timeline.readings()]) - load_j(starts, kinds, len(levels_j))
        _, (twin,) = forecasts(net[:past_s], horizon_s)
        fall_j = falls_j(np.diff(levels_j)[past_s - 1 :])[horizon_s - 1]
        twin_fall_j = falls_j(net[past_s:])[horizon_s - 1]
        rows.append((fall_j, ahead.bound_j(0.9, 0.0), twin_fall_j, twin.bound_j(0.9, 0.0)))
    falls, bounds, twin_falls, twin_bounds = np.transpose(rows)
    apart = np.abs(twin_bounds / bounds - 1.0)
    print(f"{CORE_TRIALS} runs from a cold start, {past_s} s of history, {horizon_s} s ahead")
    print(f"held: core {np.mean(falls <= bounds):.1%}, arrays {np.mean(twin_falls <= twin_bounds):.1%}")
    print(f"their bounds differ by {np.median(apart):.1%} in the median, {apart.max():.1%} at most")
    if np.median(apart) > 0.03:
        raise SystemExit("The arrays do not stand for the core.")


def minutes(supply: Supply) -> Floats:
    """Net energy by the minute, with the supply's mean scaled to that of the paper's load."""
    total_j = np.concatenate([[0.0], np.cumsum(supply.energy_j)])
    edges_s = supply.edges_s[0] + np.arange(supply.duration_s // 3600 * 60 + 1) * 60.0
    supply_j = np.diff(np.interp(edges_s, supply.edges_s, total_j))
    tasks = np.random.default_rng(0).poisson(
        60 * ARRIVALS_PER_S / len(_OPTIONS), (len(supply_j), len(_OPTIONS))
    )
    return np.asarray(supply_j * (60 * PAPER.supply_w / supply_j.mean()) - tasks @ PAPER.least_j)


def pinball(deficits_j: Floats, bounds_j: Floats) -> float:
    """The loss that the true 90 % quantile minimises."""
    return float(np.mean(np.maximum(0.9 * (deficits_j - bounds_j), 0.1 * (bounds_j - deficits_j))))


def backtest(
    net_j: Floats, battery: Battery, days: int, ahead_h: tuple[int, ...], every_h: int = 5
) -> dict[int, Floats]:
    """By horizon: the deficits that followed, the bounds, the closed form's, and whether days were used.

    A bounded battery runs on through the series; an unbounded one starts each forecast empty, as in the
    paper. Five hours apart, forecasts start at every time of day.
    """
    hours, history, rows, charge_j = net_j.reshape(-1, 60), History(), defaultdict(list), 0.0
    bounded = battery.capacity_j < np.inf
    charges_j, bought_j = _plant(net_j, battery)
    for at, hour in enumerate(hours[: -max(HORIZONS_H)], 1):
        history.extend(hour, days * 1440)
        if at <= 168 or (at - 1) % every_h:
            continue
        drift, ladder, now = history.estimate(60.0), history.ladder(60.0), at * 60
        for span in ahead_h:
            if bounded:
                charge_j, deficit_j = charges_j[now], bought_j[now + span * 60] - bought_j[now]
            else:
                deficit_j = falls_j(net_j[now : now + span * 60])[-1]
            closed = forecast(drift, ladder, span * 3600.0)
            assert closed is not None
            daily = daily_forecast(history, 60.0, 0.0, span * 3600.0, battery)
            closed_j = closed.bound_j(0.9, charge_j)
            bound_j = daily.bound_j(0.9, charge_j) if daily else closed_j
            rows[span].append((deficit_j, bound_j, closed_j, daily is not None))
    return {span: np.transpose(found) for span, found in rows.items()}


def _plant(net_j: Floats, battery: Battery) -> tuple[list[float], list[float]]:
    """The charge and the energy bought before each minute, by arithmetic that the forecast does not share."""
    charges_j, bought_j = [0.0], [0.0]
    for joules in np.where(net_j > 0.0, net_j * battery.charge_efficiency, net_j).tolist():
        level_j = charges_j[-1] + joules
        charges_j.append(min(max(level_j, 0.0), battery.capacity_j))
        bought_j.append(bought_j[-1] + max(-level_j, 0.0))
    return charges_j, bought_j


def _report(name: str, net_j: Floats, store: str, days: int, ahead_h: tuple[int, ...]) -> None:
    for span, found in backtest(net_j, BATTERIES[store], days, ahead_h).items():
        deficits_j, bounds_j, closed_j, by_days = found
        # The slack covers rounding where a bound is exact.
        held, closed_held = (np.mean(deficits_j <= each + 1e-3) for each in (bounds_j, closed_j))
        loss = pinball(deficits_j, bounds_j) / pinball(deficits_j, closed_j)
        missed = (held < 0.85 or loss > 0.5) and span in (6, 24) if name == "NREL" else loss > 1.0
        print(
            f"{name:8}{store:>10}{days:5}{span:5} h{len(by_days):10}{by_days.mean():10.1%}",
            f"{held:9.1%}{closed_held:13.1%}{loss:12.3f}",
            "off target" if missed else "",
        )


def real() -> None:
    print("series     battery days  ahead forecasts  own days      held  closed held  loss ratio")
    smard = data_file("supply/smard_luxembourg_2024_15min.csv")
    nrel = minutes(read_supply(data_file("supply/serf_east_15min_ac_power.csv"), unit="W"))
    wind = minutes(read_supply(smard, column="Wind Onshore"))
    for store in BATTERIES:
        _report("NREL", nrel, store, 7, HORIZONS_H)
    _report("NREL", nrel, "12 h", 4, (6, 24))
    _report("NREL", nrel, "12 h", 28, (6, 24))
    _report("LU sun", minutes(read_supply(smard, column="Photovoltaik")), "12 h", 7, (6, 24))
    _report("wind", wind, "unbounded", 7, (6, 24))
    _report("wind", wind, "12 h", 7, HORIZONS_H)
    for days in (4, 5, 6):
        _report("wind", wind, "12 h", days, (6, 24))
    supply, load = draw(np.random.default_rng(0), 60 * DAY_S)
    for days in (4, 7):
        _report("paper", (supply - load).reshape(-1, 60).sum(axis=1), "unbounded", days, (6, 24))


def cost() -> None:
    """The outlook's share of a scrape, with the history at its largest."""

    async def measure(folder: str, swing: float, horizon_s: float) -> None:
        journal = Journal(await open_log(folder, "default", False))
        runtime = Runtime(journal, SiteFile.model_validate({"site": {"outlook_horizon_s": horizon_s}}), True)
        await runtime.start()
        supply, load = draw(np.random.default_rng(0), int(WINDOW_S) if swing else 4096 * 128)
        supply *= 1.0 + swing * np.sin(np.arange(len(supply)) * 2.0 * np.pi / DAY_S)
        runtime.site.ledger.history.extend(supply - load, WINDOW_S)
        outlook_s = min(repeat(lambda: outlook_of(runtime), number=1, repeat=200))
        scrape_s = min(repeat(lambda: render(runtime), number=1, repeat=200))
        print(
            f"{outlook_of(runtime).method}, {horizon_s:,.0f} s ahead: {outlook_s * 1e3:.1f} ms,",
            f"{outlook_s / scrape_s:.0%} of a scrape's {scrape_s * 1e3:.1f} ms",
        )
        await journal.close(snapshot=False)

    for swing, horizon_s in ((0.0, 3600.0), (1.0, 3600.0), (1.0, 86_400.0)):
        with TemporaryDirectory() as folder:
            asyncio.run(measure(folder, swing, horizon_s))


def main() -> None:
    parts = {each.__name__: each for each in (paper, core, real, cost)}
    if unknown := set(sys.argv[1:]) - parts.keys():
        raise SystemExit(f"There is no part {min(unknown)!r}; the parts are {', '.join(parts)}.")
    for name in sys.argv[1:] or parts:
        print(f"\n== {name}")
        parts[name]()


if __name__ == "__main__":
    main()
