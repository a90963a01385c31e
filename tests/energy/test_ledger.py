from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from tests.support.core import T0, Core, assert_conserved, paper_task, quiz, refusal, round_site
from thinkwatt.energy.battery import Battery
from thinkwatt.energy.ledger import Ledger, LedgerSettings
from thinkwatt.energy.load import Booking
from thinkwatt.energy.profile import Run
from thinkwatt.energy.readings import Reading

harvests = st.lists(st.floats(0, 2000), min_size=1, max_size=60)
bookings = st.lists(st.tuples(st.integers(0, 59), st.floats(0, 3000), st.floats(0.1, 30)), max_size=25)


def fed(harvest_j, runs, settings=None):
    """The ledger after each second."""
    ledger = Ledger.new(settings or LedgerSettings())
    for second, energy_j in enumerate(harvest_j):
        for serial, (start, run_j, duration_s) in enumerate(runs, 1):
            if start == second:
                ledger.book(Booking(serial, T0 + start, Run(run_j, duration_s)))
        ledger.read(Reading("roof", T0 + second + 1, "energy_j", energy_j, 1.0), T0 + second + 1)
        ledger.advance(T0 + second + 1)
        yield ledger


@given(harvests, bookings, st.floats(0, 5000))
def test_theorem_1_the_deficit_is_the_depth_of_the_running_minimum(harvest_j, runs, initial_j):
    *_, ledger = fed(harvest_j, runs, LedgerSettings(battery_initial_j=initial_j))
    ends = np.arange(1, len(harvest_j) + 1)
    drawn_j = sum(
        energy_j * np.clip((ends - start) / duration_s, 0, 1) for start, energy_j, duration_s in runs
    )
    depth_j = max(0, -(initial_j + np.cumsum(harvest_j) - drawn_j).min())
    assert ledger.totals.deficit_j == pytest.approx(depth_j, abs=1e-6)


@given(harvests, bookings)
def test_lumping_tasks_at_arrival_never_gives_less_deficit(harvest_j, runs):
    lumped = [(start, energy_j, 0.5) for start, energy_j, _ in runs]
    for at_once, spread in zip(fed(harvest_j, lumped), fed(harvest_j, runs), strict=True):
        assert at_once.totals.deficit_j >= spread.totals.deficit_j - 1e-6


@given(harvests, bookings, st.floats(0, 3000), st.floats(0.1, 1), st.floats(0, 0.999), st.floats(0, 300))
def test_energy_is_conserved_after_every_slot(harvest_j, runs, capacity_j, efficiency, leakage, base_w):
    settings = LedgerSettings(1.0, Battery(capacity_j, efficiency, leakage), capacity_j / 2, base_w)
    for ledger in fed(harvest_j, runs, settings):
        assert_conserved(ledger.totals, capacity_j / 2)
        assert 0 <= ledger.totals.battery_j <= capacity_j


def test_a_task_draws_the_papers_profile_and_stops_at_its_total():
    core = Core()
    core.admit(paper_task(1.7, models=("paper-1b",)))
    attention = 48 * 2048
    for second in range(1, 40):
        core.read(second, energy_j=0, interval_s=1)
        tokens = brentq(lambda n, t=second: 3e-4 * n + attention / 2e13 * n * n - t, 0, 1e6)
        tokens = min(tokens, 57_856)
        assert core.totals.consumed_j == pytest.approx(0.012 * tokens + attention * 1e-12 * tokens**2)


def test_charging_loses_its_share_and_the_rest_is_curtailed():
    core = Core("[site]\nbattery_capacity_j = 900\ncharge_efficiency = 0.9\nbase_load_w = 20")
    core.read(20, energy_j=2400, interval_s=20)
    totals = core.totals
    assert (totals.battery_j, totals.lost_j, totals.curtailed_j) == pytest.approx((900, 100, 1000))
    core.read(80, energy_j=0, interval_s=60)
    assert (totals.battery_j, totals.deficit_j) == pytest.approx((0, 300))


def test_a_battery_leaks_its_daily_share():
    core = Core("[site]\nbattery_initial_j = 1000\nbattery_leakage_per_day = 0.1")
    core.read(172_800, energy_j=0, interval_s=172_800)
    assert (core.totals.battery_j, core.totals.lost_j) == pytest.approx((810, 190))


@pytest.mark.parametrize("kind", ["energy_j", "power_w", "counter_wh"])
def test_readings_each_second_or_each_minute_give_the_same_ledger(kind):
    watts = np.repeat([900.0, 0.0, 250.0, 1400.0, 30.0], 60)
    total_j = np.concatenate([[0], np.cumsum(watts)])
    ledgers = []
    for period in (1, 60):
        core = Core("[site]\nbattery_capacity_j = 20000\ncharge_efficiency = 0.9")
        for at in range(301):
            if at % period == 0 and kind != "energy_j":
                core.read(at, **{kind: watts[min(at, 299)] if kind == "power_w" else total_j[at] / 3600})
            elif at % period == 0 and at:
                core.read(at, energy_j=watts[at - 1] * period, interval_s=period)
            core.admit(paper_task(1.7 + at % 3 / 10), at + 0.25)
        totals = core.totals
        ledgers.append(
            (totals.harvested_j, totals.battery_j, totals.deficit_j, totals.curtailed_j, totals.lost_j)
        )
    assert ledgers[0] == pytest.approx(ledgers[1], abs=1e-5)
    assert ledgers[0][0] == pytest.approx(2580 * 60)
    assert min(ledgers[0][2:]) > 0


def test_time_without_a_reading_is_unknown_not_dark():
    core = Core(round_site())
    core.read(0, power_w=50)
    core.admit(quiz(), at=10)
    core.advance(600)
    assert (core.site.ledger.settled_until, core.totals.deficit_j) == (T0, 0)
    assert core.site.ledger.estimate(T0 + 600).battery_j == pytest.approx(50 * 600 - 100)
    core.read(900, power_w=0)
    assert (core.totals.battery_j, core.totals.deficit_j) == (pytest.approx(50 * 900 - 100), 0)


def test_the_ledger_waits_for_the_slowest_source_until_it_is_stale():
    core = Core('[site]\nstale_after_s = 300\n[[sources]]\nname = "roof"\n[[sources]]\nname = "turbine"')
    core.read(60, energy_j=600, interval_s=60)
    assert core.site.ledger.settled_until == T0
    core.read(20, "turbine", energy_j=20, interval_s=20)
    assert (core.site.ledger.settled_until, core.totals.harvested_j) == (T0 + 20, pytest.approx(220))
    core.read(400, energy_j=3400, interval_s=340)
    assert (core.site.ledger.settled_until, core.totals.harvested_j) == (T0 + 400, pytest.approx(4020))
    reports = core.site.ledger.harvest.report(core.site.settings.ledger.sources, T0 + 400)
    assert {each.name: each.stale for each in reports} == {"roof": False, "turbine": True}


def test_a_dead_meters_last_power_is_not_credited():
    core = Core("[site]\nbase_load_w = 1")
    core.read(0, power_w=5000)
    core.advance(7 * 86_400)
    core.read(7 * 86_400, power_w=5000)
    assert (core.totals.harvested_j, core.totals.deficit_j) == (0, pytest.approx(7 * 86_400 - 3600))


@given(st.permutations(range(8)), st.lists(st.integers(0, 7), max_size=4))
def test_intervals_in_any_order_or_twice_give_the_ledger_of_the_right_order(order, repeats):
    def ledger(minutes):
        core = Core("[site]\nbase_load_w = 10\nbattery_capacity_j = 500")
        core.admit(paper_task())
        for minute in minutes:
            core.read(60 * minute + 60, energy_j=minute % 3 * 700, interval_s=60)
        return core.totals.harvested_j, core.totals.deficit_j, core.totals.curtailed_j, core.totals.battery_j

    assert ledger([*repeats, *order]) == pytest.approx(ledger(range(8)))


@given(st.permutations(range(7)), st.sampled_from(["power_w", "counter_wh"]))
def test_powers_and_counters_in_any_order_credit_the_same_energy_and_never_take_it_back(order, kind):
    watts = [100, 700, 0, 350, 20, 900, 60, 5000, 5000]
    core, harvested = Core(), []
    for minute in [*order, *order[:2], 7, 8]:
        core.read(
            60 * minute, **{kind: watts[minute] if kind == "power_w" else 500 + sum(watts[:minute]) / 60}
        )
        harvested.append(core.totals.harvested_j)
        assert_conserved(core.totals)
    assert harvested[-1] == pytest.approx(60 * sum(watts[:-1]))
    assert all(before <= after for before, after in pairwise(harvested))


def test_a_battery_reading_reanchors_the_ledger_at_its_own_time():
    core = Core()
    core.read(100, energy_j=1000, interval_s=100)
    core.read(90, "pack", battery_j=5000)
    assert (core.totals.battery_j, core.totals.reanchored_j) == pytest.approx((5100, 4100))
    core.read(150, "pack", battery_j=2000)
    assert core.site.ledger.estimate(T0 + 150).battery_j == 2000
    core.read(200, energy_j=1000, interval_s=100)
    assert (core.totals.battery_j, core.totals.harvested_j) == pytest.approx((2500, 2000))
    assert (core.read(150, "pack", battery_j=2000), core.read(120, "pack", battery_j=9)) == (
        "duplicate",
        "late",
    )
    assert_conserved(core.totals)


def test_two_batteries_add_up_and_may_not_exceed_the_capacity():
    core = Core("[site]\nbattery_capacity_j = 1000")
    core.read(0, "a", battery_j=300)
    core.read(1, "b", battery_j=400)
    assert "'b'" in refusal(core.read, 2, "b", battery_j=4000).detail
    assert core.totals.battery_j == 700


def test_late_energy_from_before_a_battery_reading_is_already_in_the_charge():
    core = Core(round_site())
    record = core.admit(quiz())
    core.read(60, "pack", battery_j=6000)
    core.read(60, energy_j=6100, interval_s=60)
    core.settle(record, 200)
    totals = core.totals
    assert (totals.battery_j, totals.harvested_j, totals.consumed_j) == pytest.approx((6000, 6100, 20))
    assert_conserved(totals)


def test_a_first_reading_with_an_old_date_bills_a_day_of_base_load_at_most():
    ledger = Ledger.new(LedgerSettings(base_load_w=1.0))
    ledger.read(Reading("roof", T0 - 30 * 86_400, "power_w", 0.0), T0)
    ledger.advance(T0)
    assert ledger.totals.deficit_j == pytest.approx(86_400 - 3600)


def test_late_readings_a_rounding_step_apart_are_taken():
    ledger = Ledger.new(LedgerSettings())
    for source, at in (("a", 0.0), ("a", 100.0), ("b", 0.3), ("b", 0.1 + 0.2)):
        assert ledger.read(Reading(source, at, "power_w", 5.0), max(at, 0.0)) == "accepted"
        ledger.advance(100.0)
    assert ledger.totals.harvested_j == pytest.approx(500)
