from collections import Counter
from itertools import islice

import numpy as np
import pytest

from tests.support.workloads import MIDNIGHT_S, arrivals_file, supply_file
from thinkwatt.config.site_file import SiteFile
from thinkwatt.energy.readings import Reading
from thinkwatt.errors import InputError
from thinkwatt.lab.readers import read_arrivals, read_supply
from thinkwatt.lab.simulator import with_settings
from thinkwatt.lab.workload import MAX_HORIZON_S, MIXED_DEADLINES, Deferrable, Timeline, Workload
from thinkwatt.routing.catalog import Theta

PAPER = SiteFile()


def timeline(file=PAPER, **fields):
    return Timeline(file, Workload(**fields))


def test_the_default_has_the_papers_moments():
    paper = timeline()
    harvest_j = np.array([each.value for each in paper.readings()])
    tasks = Counter(each.task for each in paper.submissions())
    assert paper.demand_w == paper.supply_w == pytest.approx(593.5, rel=1e-3)
    assert len(harvest_j) == 10_000
    assert harvest_j.mean() == pytest.approx(593.5, abs=3 * 6.33)
    assert harvest_j.var() == pytest.approx(4e5, rel=0.1)
    assert tasks.total() == pytest.approx(10_000, abs=350)
    assert list(tasks.values()) == pytest.approx([1000] * 10, abs=120)


def test_every_pass_is_the_same_and_in_order_and_the_seed_changes_it():
    first = timeline(horizon_s=5000, deferrable=MIXED_DEADLINES)
    items = list(first)
    assert items == list(first) == list(timeline(horizon_s=5000, deferrable=MIXED_DEADLINES))
    assert [each.at for each in items] == sorted(each.at for each in items)
    assert items[:20] != list(islice(timeline(horizon_s=5000, seed=1), 20))


def test_twenty_years_stream_from_the_first_second():
    assert list(islice(timeline(horizon_s=MAX_HORIZON_S), 50)) == list(islice(timeline(), 50))


def test_a_slower_meter_sums_the_same_seconds_at_the_end_of_each_interval():
    seconds = [each.value for each in timeline(horizon_s=9000).readings()]
    slow = timeline(horizon_s=9000, report_s=70)
    for reading in slow.readings():
        end = int(reading.at - slow.start_s)
        assert reading.value == pytest.approx(sum(seconds[end - int(reading.interval_s) : end]))
    assert (end, reading.interval_s) == (9000, 40)


def test_the_mix_has_its_shares_and_all_work_ends_within_the_horizon():
    mixed = timeline(horizon_s=3 * 86_400, rate_per_s=0.1, deferrable=MIXED_DEADLINES)
    submissions = list(mixed.submissions())
    assert all(each.at + each.task.deadline_s <= mixed.end_s for each in submissions)
    early = [each.task for each in submissions if each.at < mixed.end_s - 86_400]
    shares = Counter(task.deadline_s if task.defer else None for task in early)
    expected = {None: 0.3, 3600: 0.3, 86_400: 0.4}
    assert {key: count / len(early) for key, count in shares.items()} == pytest.approx(expected, abs=0.015)


def test_a_window_of_a_series_is_scaled_to_demand_with_the_base_load(tmp_path):
    supply = read_supply(supply_file(tmp_path, [0, 100, 300, 900]))
    window = {"supply": supply, "start_s": MIDNIGHT_S + 60, "horizon_s": 120}
    assert list(timeline(**window, supply_factor=None).readings()) == [
        Reading("replay", MIDNIGHT_S + 120, "energy_j", 6000, 60),
        Reading("replay", MIDNIGHT_S + 180, "energy_j", 18_000, 60),
    ]
    scaled = timeline(with_settings(PAPER, base_load_w=406.7), **window, supply_factor=2)
    assert [each.value for each in scaled.readings()] == pytest.approx([60_000, 180_000], rel=1e-3)


def test_a_window_outside_the_series_or_in_the_dark_is_refused(tmp_path):
    supply = read_supply(supply_file(tmp_path, [0, 0, 300, 900]))
    with pytest.raises(InputError, match=r"covers 2026-06-01T00:00:00Z to 2026-06-01T00:04:00Z.*--horizon"):
        timeline(supply=supply, horizon_s=241)
    with pytest.raises(InputError, match=r"supply is zero.*--start such as 2026-06-01T00:03:00Z"):
        timeline(supply=supply, horizon_s=120)


def test_a_trace_overrides_what_it_states_and_plays_once_by_default(tmp_path):
    lines = ("offset_s,ease,deadline_s,defer,prompt_tokens", "0,1.9,,,0", "10,1.7,7200,true,0", "20,,,,40")
    traced = timeline(arrivals=read_arrivals(arrivals_file(tmp_path, *lines)))
    easy, hard, drawn = (each.task for each in traced.submissions())
    assert traced.horizon_s == 7210
    assert (easy.theta, easy.deadline_s, easy.defer) == (Theta(1.9, 50), 60, False)
    assert (hard.theta, hard.deadline_s, hard.defer) == (Theta(1.7, 50), 7200, True)
    assert drawn.prompt_tokens == 40


def test_a_trace_repeats_at_its_own_rate_and_sets_the_demand(tmp_path):
    trace = read_arrivals(arrivals_file(tmp_path, "offset_s,ease", "0,1.9", "10,1.9", "20,1.9"))
    traced = timeline(arrivals=trace, horizon_s=150)
    assert [each.at - traced.start_s for each in traced.submissions()] == list(range(0, 91, 10))
    assert traced.demand_w == pytest.approx(10 * 311.0 / 150, rel=1e-3)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"rate_per_s": float("nan")}, "--rate must be"),
        ({"horizon_s": -1}, "--horizon must be"),
        ({"seed": -1}, "--seed must be"),
        ({"report_s": 7200}, "stale_after_s"),
        ({"deferrable": (Deferrable(0.6, 60), Deferrable(0.6, 600))}, "add up to 120%"),
    ],
)
def test_bad_settings_are_named(fields, message):
    with pytest.raises(InputError, match=message):
        timeline(**fields)
