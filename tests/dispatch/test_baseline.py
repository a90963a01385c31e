from dataclasses import replace

import numpy as np
import pytest

from tests.support.core import T0, Core, quiz, round_site
from tests.support.servers import gpu_site, pinned
from thinkwatt.dispatch.dispatcher import run
from thinkwatt.dispatch.events import GridRead
from thinkwatt.energy.signals import Point
from thinkwatt.lab.plant import example, gateways
from thinkwatt.lab.plant.engine import Measured
from thinkwatt.lab.plant.plant import Plant, operate
from thinkwatt.lab.workload import Timeline
from thinkwatt.store.codec import decode_snapshot, encode_snapshot

HOUR, DAY = 3600, 86_400
NO_BATTERY = "battery_capacity_j = 0\nstale_after_s = 1e5\nslot_s = 10\nrelease_interval_s = 60"


def saving(core):
    return core.site.comparison().saving()


def sun(core, until, watts=0.0):
    """The supply is `watts` from the time `until` on."""
    core.read(until, power_w=watts)


def overnight(tasks=10, site="", small=""):
    """Tasks of 100 J arrive in the dark, and may wait for six hours."""
    core = Core(round_site(f"{NO_BATTERY}\n{site}", small=small))
    sun(core, 0)
    records = core.admit_all([quiz(6 * HOUR, defer=True)] * tasks, at=60)
    assert {each.state for each in records} == {"waiting"}
    return core, records


def settle_all(core, records, tokens=1000, at=None, **report):
    for record in records:
        core.settle(record, tokens, at, **report)


def test_work_saves_nothing_while_it_waits_and_then_what_it_really_took():
    core, records = overnight(site="pue = 1.5")
    sun(core, HOUR)
    assert saving(core).saved_j == 0
    sun(core, 2 * HOUR, 5000)
    settle_all(core, records[:9], at=2 * HOUR + 120, energy_j=70)
    sun(core, 3 * HOUR)
    assert saving(core).saved_j == pytest.approx(9 * 70 * 1.5)
    # The last expires as booked, and is then corrected by a late report.
    sun(core, 4 * HOUR)
    assert saving(core).saved_j == pytest.approx((9 * 70 + 100) * 1.5)
    settle_all(core, records[9:], energy_j=70)
    assert saving(core).saved_j == pytest.approx(10 * 70 * 1.5)


def test_a_task_that_was_cancelled_as_it_waited_saves_nothing():
    core, records = overnight(1)
    core.cancel(records[0])
    sun(core, HOUR)
    assert saving(core).saved_j == 0


def test_waiting_for_a_sun_that_never_comes_saves_nothing_even_while_the_ledger_lags():
    core, records = overnight()
    sun(core, HOUR)
    settle_all(core, records, at=6 * HOUR + 120)
    assert core.site.ledger.settled_until < T0 + 2 * HOUR
    assert saving(core).saved_j == pytest.approx(0, abs=0.01)
    sun(core, 7 * HOUR)
    assert (saving(core).bought_j, saving(core).saved_j) == pytest.approx((1000, 0), abs=0.01)


def test_work_that_waits_out_of_the_sun_shows_as_a_loss():
    core, records = overnight()
    # The meter reports only afterwards that the sun shone in the first hour.
    core.advance(6 * HOUR + 120)
    core.read(HOUR, source="late", energy_j=5000 * HOUR, interval_s=HOUR)
    settle_all(core, records)
    sun(core, 7 * HOUR)
    core.read(7 * HOUR, source="late", energy_j=0, interval_s=6 * HOUR)
    assert (saving(core).bought_j, saving(core).saved_j) == pytest.approx((1000, -1000))


def test_the_baseline_has_the_battery_too():
    core = Core(round_site(NO_BATTERY.replace("_j = 0", "_j = 400\nbattery_initial_j = 400")))
    sun(core, 0)
    records = core.admit_all([quiz(6 * HOUR, defer=True)] * 10, at=60)
    sun(core, 2 * HOUR, 5000)
    settle_all(core, records, at=2 * HOUR + 120)
    sun(core, 3 * HOUR)
    assert (saving(core).bought_j, saving(core).saved_j) == pytest.approx((0, 1000 - 400))


def test_the_baseline_keeps_to_a_models_cap():
    """Two at a time, 60 tasks of 10 s last until 360 s. The sun rises at 240 s, after 36 of them."""
    core = Core(round_site(NO_BATTERY, small="max_concurrent = 2"))
    sun(core, 0)
    records = core.admit_all([quiz(6 * HOUR, defer=True, models=("small",))] * 60, at=60)
    for at in range(240, 2 * HOUR, 600):
        sun(core, at, 5000)
    settle_all(core, records)
    assert (saving(core).bought_j, saving(core).saved_j) == pytest.approx((0, 3600), abs=1)


def test_cheaper_hours_save_money_but_no_energy():
    core, records = overnight()
    points = (Point(T0, T0 + HOUR, 0.36), Point(T0 + HOUR, T0 + DAY, 0.072))
    run(core.site, core.dispatcher.read_grid(GridRead("price", points)))
    settle_all(core, records, at=6 * HOUR + 120)
    sun(core, 7 * HOUR)
    assert saving(core).saved_j == pytest.approx(0, abs=0.01)
    assert saving(core).amounts == {"price": pytest.approx(1000 / 3.6e6 * (0.36 - 0.072))}


def test_a_saving_outlasts_the_open_days_a_jump_of_months_and_a_new_battery():
    core, records = overnight()
    sun(core, 2 * HOUR, 5000)
    settle_all(core, records, at=2 * HOUR + 120)
    sun(core, 3 * HOUR)
    bigger = Core(round_site(NO_BATTERY))
    bigger.site = bigger.dispatcher.site = decode_snapshot(list(encode_snapshot(*core.site.snapshot())))
    bigger.reload(round_site(NO_BATTERY.replace("_j = 0", "_j = 1e6\nbattery_initial_j = 1e6")))
    assert saving(bigger).saved_j == pytest.approx(1000)
    sizes = []
    for day in (5, 35, 65):
        sun(core, day * DAY)
        sun(core, day * DAY + HOUR)
        assert saving(core).saved_j == pytest.approx(1000, abs=0.5)
        sizes.append(len(next(encode_snapshot(*core.site.snapshot()))))
    assert sizes[2] < 1.02 * sizes[1]


def gpus(count, more="", site=""):
    core = Core(gpu_site(count, site=f"{NO_BATTERY}\n{site}", more=more))
    sun(core, 0)
    return core


def test_packing_saves_the_busy_power_of_the_servers_that_a_balancer_would_wake():
    """Four tasks run together for 1,400 s. Spread over four servers they take 1,100 s."""
    core = gpus(4)
    records = core.admit_all([pinned(5000, 100_000)] * 4, at=60)
    sun(core, 1200)
    assert saving(core).saved_j == 0
    settle_all(core, records, 100_000, at=1460)
    sun(core, HOUR)
    assert saving(core).saved_j == pytest.approx(300 * (4 * 1100 - 1400), abs=300 * 80)


@pytest.mark.parametrize(("count", "gap_s", "foreign"), [(1, 8, 0), (1, 8, 3), (4, 30, 0)])
def test_where_a_balancer_would_do_the_same_nothing_is_saved(count, gap_s, foreign):
    """There is one server, or no two tasks ever overlap."""
    core, rng, ends = gpus(count, 'url = "http://127.0.0.1:1"'), np.random.default_rng(0), []
    core.mark("m1", foreign=foreign)
    for at in (np.arange(1, 100) * gap_s).tolist():
        while ends and ends[0][0] <= at:
            end, took_s, record = ends.pop(0)
            core.settle(record, 100, end, duration_s=took_s)
        took_s = rng.uniform(1, 16)
        ends = sorted([*ends, (at + took_s, took_s, core.admit(pinned(max_tokens=2000), at))])
    sun(core, 100 * gap_s)
    assert saving(core).bought_j > 0
    assert saving(core).saved_j == pytest.approx(0, abs=0.01)


def test_a_server_that_is_off_saves_its_idle_power_unless_it_was_taken_out():
    core = gpus(3, "off_w = 10\nwake_s = 5")
    sun(core, 2 * HOUR)
    assert [each.state.wanted for each in core.site.fleet.servers.values()] == [True, False, False]
    before_j = saving(core).saved_j
    sun(core, 3 * HOUR)
    assert saving(core).saved_j - before_j == pytest.approx(2 * 90 * HOUR)
    core.mark("m3", up=False)
    sun(core, 4 * HOUR)
    assert saving(core).saved_j - before_j == pytest.approx(3 * 90 * HOUR, abs=90 * 60)


@pytest.mark.parametrize(("metered_w", "spared_w"), [(120, 180), (300, 0)])
def test_a_load_meter_shows_whether_servers_were_really_switched_off(metered_w, spared_w):
    pdu = '[[sources]]\nname = "pdu"\nmeasures = "load"\n'
    core = Core(gpu_site(3, site=NO_BATTERY, more="off_w = 10\nwake_s = 5") + pdu)
    for at in range(0, DAY + 1, 600):
        sun(core, at)
        core.read(at, "pdu", power_w=metered_w)
    assert saving(core).saved_j / DAY == pytest.approx(spared_w, abs=5)


def test_tasks_on_servers_save_nothing_until_they_are_settled():
    """They are booked to overlap for 20 minutes, but may each have ended before the next came."""
    core = gpus(4)
    for at in (60, 120, 180, 240):
        core.admit(pinned(5000, 100_000), at)
    sun(core, 3 * HOUR)
    assert saving(core).saved_j == 0


def test_seats_that_outlast_unsettled_runs_show_no_loss_even_days_later():
    """Each run of 11 s holds its seat for 18 s, which the ledger takes for busy when the next one joins."""
    core = gpus(1)
    for at in np.cumsum(np.random.default_rng(0).uniform(5, 30, 200)).tolist():
        core.admit(pinned(), at)
    for at in (2 * HOUR, 9 * HOUR, DAY, 5 * DAY):
        sun(core, at)
        assert saving(core).saved_j == pytest.approx(0, abs=0.01)


def test_a_burst_beyond_the_balancers_places_keeps_its_servers_busy_until_it_is_done():
    """In the dark, 80 tasks make ten full batches of 18 s. The sun then runs them for nothing."""
    core = gpus(1, site="urgent_share = 0")
    records = core.admit_all([pinned(12 * HOUR, defer=True)] * 80, at=60)
    sun(core, HOUR, 5000)
    for at in range(HOUR + 18, HOUR + 1800, 18):
        running = [each for each in map(core.now, records) if each.state == "released"]
        settle_all(core, running, at=at, duration_s=18)
    sun(core, 2 * HOUR)
    assert core.site.tally.endings == {"settled": 80}
    assert saving(core).saved_j == pytest.approx(180 * 300 + 80 * 100, rel=0.01)


def test_the_estimate_is_near_what_an_independent_plant_saves():
    """For 90 minutes around sunrise. The plant's curves are the site file's law, which is not on test."""
    file, batches = example.example_site(release_interval_s=30), np.arange(1, 65)
    seconds = 0.01275 + 0.000259 * batches
    plant = Plant({example.MODEL: Measured(batches, seconds, 434 + 0.072 * batches / seconds)})
    workload = example.example_workload(seed=0)
    start_s = workload.supply.edges_s[0] + 4.5 * HOUR
    timeline = Timeline(
        file, replace(workload, start_s=start_s, horizon_s=1.5 * HOUR, supply_w=400, rate_per_s=0.2)
    )
    gateway = gateways.Core(file, "surplus")
    own, other = (operate(plant, file, timeline, each) for each in (gateway, gateways.Balancer(file)))
    assert own.bought_j < 0.7 * other.bought_j
    assert saving(gateway).saved_j == pytest.approx(other.bought_j - own.bought_j, abs=0.02 * other.bought_j)
