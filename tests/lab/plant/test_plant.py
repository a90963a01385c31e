from dataclasses import replace

import pytest

from tests.support.core import site_file
from tests.support.servers import gpu_site
from tests.support.workloads import sunny, supply_file, thinkwatt, thinkwatt_json
from thinkwatt.errors import InputError
from thinkwatt.lab.plant.comparison import compare_on_plant
from thinkwatt.lab.plant.engine import Engine, Measured
from thinkwatt.lab.plant.example import example_plant, example_site, example_workload
from thinkwatt.lab.workload import Timeline

MEASURED = Measured([2, 4, 8], [0.02, 0.03, 0.04], [400, 500, 520])


def test_measured_points_are_joined_by_straight_lines_that_go_on_beyond_them():
    seconds, watts = MEASURED.up_to(10)
    assert seconds[[0, 1, 2, 5, 9]] == pytest.approx([0.015, 0.02, 0.025, 0.035, 0.045])
    assert watts[[0, 3, 9]] == pytest.approx([350, 500, 530])


def test_an_engine_slows_with_its_batch_queues_beyond_it_and_takes_time_to_wake():
    (table,) = site_file(gpu_site(1, places=2, more="off_w = 10\nwake_s = 5")).servers
    engine, ends = Engine(table, MEASURED, 0.0), {}
    engine.switch(False)
    engine.run_until(10)
    engine.switch(True)
    for name, tokens in (("a", 100), ("b", 400), ("c", 100)):
        engine.submit(name, tokens)
    while engine.load:
        engine.run_until(at := engine.next_event_at)
        ends[engine.take_event()] = at
    assert ends == pytest.approx({None: 15, "a": 17, "c": 19, "b": 22})
    assert engine.energy_j == pytest.approx(10 * 10 + 5 * 100 + 4 * 400 + 3 * 350)


def test_each_way_buys_less_than_the_last_and_no_less_than_the_bound_with_nothing_late():
    file, day = example_site(slot_s=10, release_interval_s=30), example_workload(1)
    workload = replace(
        day, start_s=day.supply.edges_s[0] + 3 * 3600, horizon_s=4 * 3600, rate_per_s=0.25, supply_w=600
    )
    comparison = compare_on_plant(example_plant(), file, Timeline(file, workload))
    bought_j = [each.bought_j for each in comparison.results.values()]
    assert (len(bought_j), bought_j) == (4, sorted(bought_j, reverse=True))
    for name, result in comparison.results.items():
        assert (result.failed_share, 0 < comparison.bounds_j[name] <= result.bought_j) == (0, True), name
        assert result.ledger_consumed_j in (None, pytest.approx(result.consumed_j, rel=0.05))


@pytest.fixture
def flags(tmp_path):
    (tmp_path / "site.toml").write_text(gpu_site(2))
    (tmp_path / "points.csv").write_text(
        "model,batch,seconds_per_token,watts\nm,1,0.02,400\nm,4,0.03,420\nm,8,0.04,440\n"
    )
    flags = [
        "simulate",
        "--config",
        tmp_path / "site.toml",
        "--model",
        "m",
        "--max-tokens",
        1000,
        "--rate",
        0.3,
    ]
    flags += [
        "--supply",
        supply_file(tmp_path, sunny(1, 24), 60),
        "--supply-mean",
        "0.5kW",
        "--defer",
        "none",
    ]
    return [*flags, "--plant", tmp_path / "points.csv", "--lengths", "9,0"]


def test_a_plant_that_is_slower_than_its_site_file_shows_late_tasks(flags):
    document = thinkwatt_json(*flags, "--deadline", "19s")
    assert document["workload"]["supply_w"] == pytest.approx(500)
    assert [each["late"] > 0 for each in document["ways"].values()] == [True, True]
    assert "× the balancer" in thinkwatt(*flags).output


@pytest.mark.parametrize(
    ("more", "said"),
    [
        (["--lengths", "8.7"], "--lengths needs"),
        (["--plant-where", "gpu"], "COLUMN=VALUE"),
        (["--supply-mean", "5"], "such as 1500W"),
        (["--tolerance", "0.1"], "not routed"),
        (["--policy", "myopic"], "no --policy"),
    ],
)
def test_a_bad_flag_is_named(flags, more, said):
    with pytest.raises(InputError, match=said):
        thinkwatt(*flags, *more)
