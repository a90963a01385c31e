"""Scheduling by a signal, and its accounts. Hours count from T0."""

from collections import Counter

import numpy as np
import pytest
from scipy.optimize import linprog

from tests.support.core import T0, Core, quiz, refusal, round_site
from tests.support.servers import batches, gpu_site, pinned
from thinkwatt.dispatch.dispatcher import run
from thinkwatt.dispatch.events import GridRead
from thinkwatt.energy.signals import Point
from thinkwatt.store.codec import decode_snapshot, encode_snapshot

HOUR, DAY, KWH = 3600, 86_400, 3.6e6
COARSE = "slot_s = 10\nrelease_interval_s = 60\n"
BY_COST = COARSE + 'minimize = "cost"\n'
# A task runs for just under ten minutes, at 100 W.
LONG = '[[models]]\nname = "m"\nseconds_per_token = 0.59\njoules_per_token = 59\n'
NO_MARGINS = "start_margin = 0\nstart_margin_s = 0\nurgent_share = 0\n"


def post(core, values, first_hour=0, signal="price", **labels):
    points = [Point(T0 + n * HOUR, T0 + (n + 1) * HOUR, v) for n, v in enumerate(values, first_hour)]
    run(core.site, core.dispatcher.read_grid(GridRead(signal, tuple(points), **labels)))


def play(core, first_hour, last_hour, supply_w=None):
    for hour in range(first_hour, last_hour + 1):
        core.advance(hour * HOUR)
        if supply_w:
            core.read(hour * HOUR, power_w=supply_w(hour % 24))


def starts(core, records):
    return np.array([core.now(each).booking.start_s - T0 for each in records])


def hours(core, records):
    return Counter((starts(core, records) // HOUR).astype(int).tolist())


def test_a_crowd_goes_to_the_best_hour_within_its_deadline_and_is_spread_over_it():
    core = Core(round_site(BY_COST))
    post(core, [5, 4, 3, 4, 5, 5, -1, 5])
    soon = core.admit_all([quiz(5 * HOUR, defer=True)] * 300)
    later = core.admit_all([quiz(8 * HOUR, defer=True)] * 300)
    play(core, 1, 8)
    assert (hours(core, soon), hours(core, later)) == ({2: 300}, {6: 300})
    assert max(Counter(starts(core, soon + later) // 60).values()) <= 15
    assert core.site.tally.missed_deadlines == 0


def test_work_that_keeps_arriving_in_a_good_hour_also_ends_in_it():
    core = Core(f"[site]\n{BY_COST}{NO_MARGINS}{LONG}max_concurrent = 100")
    post(core, [1, 5, 9, 9, 9])
    records = [core.admit(pinned(4 * HOUR, defer=True), at) for at in range(0, 2900, 30)]
    play(core, 1, 4)
    assert starts(core, records).max() + 590 <= HOUR


def test_equal_hours_share_the_work():
    core = Core(round_site(BY_COST))
    post(core, [5, 1, 1, 1, 1, 5, 5, 5])
    records = core.admit_all([quiz(8 * HOUR, defer=True)] * 200)
    play(core, 1, 8)
    assert hours(core, records).keys() == {1, 2, 3, 4}
    assert max(hours(core, records).values()) <= 70


def test_passing_more_often_starts_no_more():
    core = Core(round_site(BY_COST))
    post(core, [1, 5, 5, 5])
    core.admit_all([quiz(4 * HOUR, defer=True)] * 450)
    core.advance(600)
    released = core.site.tally.released
    for _ in range(30):
        post(core, [1])
    assert 60 <= released <= core.site.tally.released <= released + 1 <= 120


def test_a_caller_that_keeps_a_short_queue_gets_ever_more_places_in_the_best_hour():
    core = Core(round_site(BY_COST))
    post(core, [1, 5, 5, 5])
    waiting = core.admit_all([quiz(4 * HOUR, defer=True)] * 45)
    for at in range(30, 1200, 60):
        core.advance(at)
        started = [each for each in waiting if core.now(each).state == "released"]
        for each in started:
            core.settle(each, 1000)
            waiting.remove(each)
        waiting += core.admit_all([quiz(4 * HOUR, defer=True)] * len(started), at)
    # The 45 alone would start at one a minute.
    assert 15 <= len(started) <= 30


@pytest.mark.parametrize("seed", range(3))
def test_under_a_cap_the_cost_is_near_that_of_the_linear_program(seed):
    prices, deadlines = np.random.default_rng(seed).uniform(-0.2, 1, 12), {4: 40, 8: 30, 12: 50}
    core = Core(f"[site]\n{BY_COST}{NO_MARGINS}{LONG}max_concurrent = 4")
    post(core, prices.tolist())
    records = core.admit_all([pinned(h * HOUR, defer=True) for h, n in deadlines.items() for _ in range(n)])
    play(core, 1, 13)
    due_by = [[-float(hour < deadline) for hour in range(12)] for deadline in deadlines]
    best = linprog(prices, due_by, -np.cumsum(list(deadlines.values())), [[1] * 12], [120], (0, 24)).fun
    assert best - 1e-6 <= core.site.grid.account("price", core.site.ledger).amount * KWH / 59e3 + 1
    assert prices[(starts(core, records) // HOUR).astype(int)].sum() <= best + 0.1 * (
        120 * prices.mean() - best
    )
    assert core.site.tally.missed_deadlines == 0


def test_a_cheap_hour_leaves_urgent_work_its_recent_peak():
    core = Core(f"[site]\n{BY_COST}{NO_MARGINS}{LONG}max_concurrent = 8")
    post(core, [5, 1, *[5] * 22])
    core.admit_all([pinned()] * 3)
    core.admit_all([pinned(DAY, defer=True)] * 100)
    core.advance(1.5 * HOUR)
    assert core.site.tally.released > 0
    assert [each.state for each in core.admit_all([pinned()] * 4, 1.5 * HOUR)] == ["released"] * 4


@pytest.mark.parametrize(("site", "signal"), [(COARSE, "price"), (BY_COST, "carbon"), (BY_COST, None)])
def test_without_the_objective_or_its_signal_nothing_changes(site, signal):
    plain, core = Core(round_site(COARSE)), Core(round_site(site))
    if signal:
        post(core, [5, 1, 5, 5], signal=signal)
    times = []
    for each in (plain, core):
        records = each.admit_all([quiz(4 * HOUR, defer=True)] * 50)
        play(each, 1, 4)
        times.append(starts(each, records).tolist())
    assert times[0] == times[1]


@pytest.mark.parametrize(("days_old", "expected"), [(1, {2}), (2, {5})])
def test_a_stale_signal_gives_way_to_yesterdays_curve_and_then_to_the_deadline(days_old, expected):
    core = Core(round_site(BY_COST))
    post(core, [5, 5, 1, *[5] * 21], first_hour=-24 * days_old)
    record = core.admit(quiz(6 * HOUR, defer=True))
    play(core, 1, 6)
    assert hours(core, [record]).keys() == expected


def test_only_what_the_sun_will_not_cover_is_bought():
    def sun(hour):
        return 300.0 if 10 <= hour < 14 else 0.0

    core = Core(f"[site]\n{BY_COST}{NO_MARGINS}battery_capacity_j = 0\n{LONG}")
    post(core, [5, 5, 1, *[5] * 21] * 3)
    play(core, 0, 48, sun)
    # The sun gives 4.32 MJ, or 73 tasks.
    before_sunrise = core.admit_all([pinned(8 * HOUR, defer=True)] * 10, 2 * DAY)
    after = core.admit_all([pinned(20 * HOUR, defer=True)] * 100, 2 * DAY)
    play(core, 49, 69, sun)
    assert hours(core, before_sunrise) == {50: 10}
    assert hours(core, after)[50] == pytest.approx(27, abs=2)
    assert sum(hours(core, after)[hour] for hour in range(58, 62)) >= 70


@pytest.mark.parametrize(("early", "expected"), [(4.5, {49}), (4.9, {52})])
def test_a_site_with_supply_does_not_buy_early_for_a_small_gain(early, expected):
    core = Core(f"[site]\n{BY_COST}battery_capacity_j = 0\n{LONG}")
    post(core, [5, early, *[5] * 22] * 3)
    play(core, 0, 48, lambda hour: 100.0 * (hour == 12))
    record = core.admit(pinned(5 * HOUR, defer=True), 2 * DAY)
    play(core, 49, 53, lambda hour: 0.0)
    assert hours(core, [record]).keys() == expected


def test_a_solar_site_waits_for_its_first_sunrise():
    core = Core(round_site(BY_COST + "battery_capacity_j = 1e6"))
    post(core, [1, *[5] * 23])
    core.read(0, power_w=0.0)
    record = core.admit(quiz(20 * HOUR, defer=True))
    play(core, 1, 3, lambda hour: 0.0)
    assert core.now(record).state == "waiting"


def test_a_cheap_hour_does_not_drain_a_charged_battery():
    core = Core(f"[site]\n{BY_COST}base_load_w = 20\nbattery_initial_j = 5e6\n{LONG}")
    post(core, [5, 1, *[5] * 22] * 3)
    play(core, 0, 48, lambda hour: 1.0 if hour == 12 else 0.0)
    core.admit_all([pinned(10 * HOUR, defer=True)] * 100, 2 * DAY)
    play(core, 49, 51, lambda hour: 0.0)
    assert core.site.tally.released == 0


def test_servers_take_bought_work_in_whole_batches_on_as_few_as_will_do():
    core = Core(gpu_site(4, site=BY_COST))
    post(core, [5, 1, 5, 5, 5, 5])
    records = core.admit_all([pinned(6 * HOUR, defer=True)] * 80)
    core.advance(HOUR - 1)
    assert batches(core) == [0, 0, 0, 0]
    core.advance(HOUR + 1)
    assert sorted(batches(core)) == [0, 0, 0, 8]
    play(core, 2, 6)
    assert hours(core, records) == {1: 80}


def test_too_little_work_for_a_batch_still_goes_to_the_best_hour():
    core = Core(gpu_site(site=BY_COST))
    post(core, [5, 1, 5, 5, 5, 5])
    records = core.admit_all([pinned(6 * HOUR, defer=True)] * 2)
    play(core, 1, 6)
    assert hours(core, records) == {1: 2}


@pytest.mark.parametrize(("later", "state"), [(4, "released"), (0.1, "waiting")])
def test_work_joins_a_busy_server_unless_a_later_hour_pays_for_a_whole_one(later, state):
    # A token costs 0.1 J on a busy server, and 0.775 J in a full batch of its own.
    core = Core(gpu_site(site=BY_COST))
    post(core, [5, 5, 5, later, 5, 5])
    record = core.admit(pinned(6 * HOUR, defer=True))
    core.admit(pinned(6000, max_tokens=100_000))
    core.advance(120)
    assert core.now(record).state == state


def test_bought_energy_is_priced_when_it_was_bought_even_in_one_long_step():
    # The battery carries the 1 kW for the first hour and a half.
    core = Core(round_site(f"stale_after_s = 86400\nbase_load_w = 1000\nbattery_initial_j = {1.5 * KWH}"))
    post(core, [100, 200, 400], signal="carbon")
    post(core, [0.5, -0.2], currency="EUR")
    core.admit(quiz())
    core.read(0, power_w=0.0)
    core.read(3 * HOUR, power_w=0.0)
    carbon, price = (core.site.grid.account(each, core.site.ledger) for each in ("carbon", "price"))
    assert (carbon.amount, carbon.covered_j) == pytest.approx((500, 1.5 * KWH), rel=1e-3)
    assert (price.amount, price.covered_j) == pytest.approx((-0.1, 0.5 * KWH), rel=1e-3)


def test_a_true_value_corrects_the_accounts_for_three_days_and_they_outlive_a_restart():
    core = Core(round_site(COARSE + "base_load_w = 1000"))
    post(core, [100] * 240, signal="carbon")
    core.admit(quiz())
    play(core, 0, 240, lambda hour: 0.0)
    post(core, [300], 239, "carbon")
    post(core, [300], 100, "carbon")
    site = decode_snapshot(list(encode_snapshot(*core.site.snapshot())))
    assert site.grid.account("carbon", site.ledger).amount == pytest.approx(24_200, rel=1e-5)
    assert len(site.ledger.timetable.bought.energy_j) <= 73 * 60
    assert len(site.grid.curves["carbon"].starts) <= 7 * 24 + 2


def test_a_late_grid_reading_is_priced_at_its_own_time():
    core = Core(round_site(COARSE + "stale_after_s = 60") + '[[sources]]\nname = "mains"\nmeasures = "grid"')
    post(core, [100, 900, 900], signal="carbon")
    core.admit(quiz())
    core.advance(3 * HOUR)
    core.read(HOUR, "mains", HOUR, energy_j=2 * KWH)
    assert core.site.grid.account("carbon", core.site.ledger).amount == pytest.approx(200, rel=1e-3)


def test_a_task_bears_the_share_that_the_site_bought_while_it_ran():
    core = Core(f"[site]\n{COARSE}battery_capacity_j = 0\npue = 2\n{LONG}")
    post(core, [400], signal="carbon", basis="marginal")
    core.read(0, power_w=50.0)
    record = core.admit(pinned())
    core.read(590, power_w=50.0)
    footprint = core.settle(record, 1000, at=590).footprint
    assert footprint.bought_j == pytest.approx(150 * 590)
    assert footprint.carbon_g == pytest.approx(150 * 590 / KWH * 400)
    assert (footprint.carbon_basis, footprint.cost) == ("marginal", None)


@pytest.mark.parametrize(("before_w", "after_w", "share"), [(0, 5000, 0), (5000, 0, 1), (5000, 25, 0.75)])
def test_a_task_just_after_sunrise_or_dusk_bears_the_new_share(before_w, after_w, share):
    core = Core(f"[site]\n{COARSE}battery_capacity_j = 0\nbase_load_w = 0.01\n{LONG}")
    post(core, [400], signal="carbon")
    core.read(0, power_w=before_w)
    core.read(600, power_w=after_w)
    record = core.admit(pinned(), 600)
    footprint = core.settle(record, 1000, at=1190).footprint
    assert footprint.bought_j == pytest.approx(share * 100 * 590, rel=1e-3)


def test_too_many_points_are_refused_whole():
    core = Core()
    post(core, [1.0] * 50_000)
    assert "50000 is the most" in refusal(post, core, [2.0, 2.0], 49_999).detail
    assert set(core.site.grid.curves["price"].values) == {1.0}
