import pytest

from tests.support.workloads import arrivals_file, sunny, supply_file
from thinkwatt.config.build import offline_dispatcher
from thinkwatt.config.load import parse_site_file
from thinkwatt.config.site_file import SiteFile
from thinkwatt.dispatch.dispatcher import Submission, run
from thinkwatt.dispatch.policies import POLICIES
from thinkwatt.errors import InputError
from thinkwatt.lab.readers import read_arrivals, read_supply
from thinkwatt.lab.simulator import TRACE_POINTS, Simulation, simulate, with_settings
from thinkwatt.lab.workload import Deferrable, Timeline, Workload

CAPPED = """
[site]
battery_capacity_j = 20000
charge_efficiency = 0.9
[[models]]
name = "small"
parameters = 1e9
layers = 48
attention_dim = 2048
max_concurrent = 6
"""


def test_three_minutes_worked_by_hand(tmp_path):
    """311.0 J is bought in the dark. Of 6,000 J of sun, 1,000 J store 500 J towards a later 946.9 J."""
    lines = ("offset_s,ease,deadline_s", "0,1.9,60", "1,1.7,2", "120,1.7,60")
    workload = Workload(
        arrivals=read_arrivals(arrivals_file(tmp_path, *lines)),
        supply=read_supply(supply_file(tmp_path, [0, 100, 0])),
        supply_factor=None,
    )
    result = simulate(with_settings(SiteFile(), battery_capacity_j=500, charge_efficiency=0.5), workload)
    assert result.deficit_j == pytest.approx(311.0 + 946.9 - 500, abs=0.2)
    assert (result.curtailed_j, result.lost_j, result.battery_j) == pytest.approx((5000, 500, 0))
    assert result.renewable_share == pytest.approx(500 / (311.0 + 946.9), rel=1e-3)
    assert (result.tasks, result.refusals) == (3, {"infeasible": 1})
    assert result.models == {"paper-1b": 1, "paper-10b": 1}


@pytest.mark.parametrize("policy", POLICIES)
def test_forgetting_and_batching_change_no_result(policy):
    file = with_settings(parse_site_file(CAPPED, "site", {}), policy=policy)
    timeline = Timeline(file, Workload(900, rate_per_s=0.4, deferrable=(Deferrable(0.5, 300),), report_s=20))
    dispatcher = offline_dispatcher(file)
    for item in timeline:
        operation = dispatcher.admit if isinstance(item, Submission) else dispatcher.read
        run(dispatcher.site, operation([item], None))
    result, tally = simulate(file, timeline), dispatcher.site.tally
    assert result.deferred == sum(tally.waits) > 0
    assert result.deficit_j == pytest.approx(dispatcher.site.ledger.totals.deficit_j)
    assert result.mean_wait_s == pytest.approx(tally.waited_s / result.deferred)
    assert result.tasks - result.refusals["at_capacity"] - result.refusals["infeasible"] == tally.admitted


def test_deferral_buys_less_under_the_sun_and_misses_no_deadline(tmp_path):
    supply = read_supply(supply_file(tmp_path, sunny(2, 60)))
    workload = Workload(supply=supply, rate_per_s=0.2, deferrable=(Deferrable(0.8, 3600),))
    file = with_settings(SiteFile(), battery_capacity_j=10_000)
    at_once, deferring = simulate(file, workload, "myopic"), simulate(file, workload)
    assert deferring.deficit_j < 0.8 * at_once.deficit_j
    assert (at_once.deferred, deferring.missed_deadlines) == (0, 0)
    assert deferring.harvested_j + deferring.deficit_j == pytest.approx(
        deferring.consumed_j + deferring.curtailed_j + deferring.lost_j + deferring.battery_j
    )


def test_the_trace_is_bounded_and_ends_at_the_totals():
    result = simulate(SiteFile(), Workload(2500, rate_per_s=0.05))
    assert len(result.trace) == TRACE_POINTS + 1
    assert (result.trace[-1].offset_s, result.trace[-1].deficit_j) == (2500, result.deficit_j)


def test_the_core_keeps_only_the_tasks_in_hand():
    simulation = Simulation(SiteFile(), "myopic")
    kept = [
        len(simulation.site.tasks.records)
        for _ in simulation.feed(Timeline(SiteFile(), Workload(report_s=100)))
    ]
    assert simulation.site.tally.admitted > 9000
    assert max(kept) < 100


def test_the_sites_own_meters_are_not_waited_for():
    metered = parse_site_file('[[sources]]\nname = "roof"\nrated_power_w = 1', "site", {})
    assert simulate(metered, Workload(300)) == simulate(SiteFile(), Workload(300))


def test_an_unknown_policy_is_named():
    with pytest.raises(InputError, match=r"no policy 'psychic'.*myopic"):
        simulate(SiteFile(), Workload(), "psychic")
