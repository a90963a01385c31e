"""What both deferring policies promise. A quiz runs for 10 s at 10 W."""

import numpy as np
import pytest

from tests.support.core import T0, Core, quiz, round_site, site_file
from thinkwatt.config.build import dispatcher_for
from thinkwatt.dispatch.dispatcher import Submission, run

LATER = quiz(deadline_s=86_400, defer=True)
BATTERIES = ["", "battery_capacity_j = 0", "battery_capacity_j = 1e6\ncharge_efficiency = 0.9"]
batteries = pytest.mark.parametrize("battery", BATTERIES, ids=["unbounded", "none", "finite"])


@pytest.fixture(params=["surplus", "backpressure"])
def site(request):
    return lambda text="": Core(round_site(f"policy = '{request.param}'\n{text}"))


def starts_s(core):
    records = core.site.tasks.records.values()
    return np.sort([record.booking.start_s - T0 for record in records if record.booking])


def most_running(core):
    starts = starts_s(core)
    return (np.searchsorted(starts, starts + 10) - np.arange(len(starts))).max()


@batteries
def test_work_waits_in_the_dark_and_before_any_reading(site, battery):
    core = site(battery)
    core.admit(LATER)
    core.read(600, power_w=0)
    core.admit(LATER, 600)
    core.advance(7200)
    assert core.site.tasks.queue.count == 2


@batteries
@pytest.mark.parametrize("reading", [{"power_w": 1000}, {"energy_j": 9e5, "interval_s": 900}])
def test_a_reading_of_a_clear_surplus_releases_work_at_once(site, battery, reading):
    core = site(battery)
    records = core.admit_all([LATER] * 5)
    core.read(900, **reading)
    assert [core.now(record).release_reason for record in records] == ["policy"] * 5


@batteries
def test_supply_that_the_base_load_takes_releases_nothing(site, battery):
    core = site(f"{battery}\nbase_load_w = 500")
    core.admit(LATER)
    core.read(10, power_w=450)
    core.advance(600)
    assert core.site.tasks.queue.count == 1


def test_supply_that_urgent_work_takes_releases_nothing(site):
    core = site("battery_capacity_j = 0")
    core.admit_all([LATER] * 50)
    for at in range(600):
        core.admit(quiz(), at)
        if at % 60 == 0 and at:
            core.read(at, power_w=80)
    # The first look at a supply cannot know yet what will arrive.
    assert core.site.tasks.queue.count >= 50 - 4


@pytest.mark.parametrize("capacity_j", [0, 5000])
def test_work_starts_on_arrival_while_energy_is_spilled(site, capacity_j):
    core = site(f"battery_capacity_j = {capacity_j}")
    states = set()
    for at in range(0, 1200, 2):
        if at % 60 == 0:
            core.read(at, power_w=200)
        if at >= 60:
            states.add(core.admit(LATER, at).state)
    assert states == {"released"}


def test_work_starts_on_arrival_while_the_charge_is_ample_and_not_once_it_is_scant(site):
    core = site("battery_initial_j = 1e5")
    assert {record.state for record in core.admit_all([LATER] * 100)} == {"released"}
    core.admit_all([quiz()] * 700, 60)
    assert core.admit(LATER, 120).state == "waiting"


def test_a_measured_charge_that_is_ample_releases_work(site):
    core = site()
    core.read(0, power_w=0)
    record = core.admit(LATER)
    core.read(30, "pack", battery_j=1e7)
    assert core.now(record).state == "released"


@batteries
@pytest.mark.parametrize("every_s", [1, 7, 300])
def test_sunrise_releases_a_backlog_at_the_pace_of_the_supply(site, battery, every_s):
    core = site(battery)
    core.admit_all([quiz(deadline_s=7200, defer=True)] * 2000)
    for at in range(100, 401, every_s):
        core.read(at, power_w=200)
    # 200 W feeds 20 tasks at a time, and 600 in 300 s. A look runs 5 s ahead.
    assert most_running(core) <= 30
    assert 500 <= len(starts_s(core)) <= 630


def test_tasks_larger_than_a_looks_allowance_keep_to_the_pace(site):
    core = site("battery_capacity_j = 0")
    core.admit_all([LATER] * 100)
    for at in range(0, 3001, 100):
        core.read(at, power_w=0.5)
    assert len(starts_s(core)) == pytest.approx(3000 * 0.5 / 100, abs=1)


def test_readings_far_more_frequent_than_looks_keep_to_the_pace(site):
    core = site("battery_capacity_j = 0\nrelease_interval_s = 300")
    core.admit_all([LATER] * 1000)
    for at in range(0, 1201, 5):
        core.read(at, power_w=20)
    assert len(starts_s(core)) == pytest.approx((1200 + 300) * 20 / 100, abs=2)


def test_replicas_share_one_pace():
    text = round_site("battery_capacity_j = 0")
    core = Core(text)
    other = dispatcher_for(core.site, site_file(text))
    core.admit_all([LATER] * 2000)
    core.read(0, power_w=200)
    for at in range(5, 301, 5):
        for dispatcher in (core.dispatcher, other):
            run(core.site, dispatcher.advance(T0 + at, T0 + at))
    assert len(starts_s(core)) == pytest.approx(600, abs=30)


@batteries
def test_a_silent_meter_stops_releasing_work(site, battery):
    core = site(battery)
    core.admit_all([LATER] * 1000)
    for at in (0, 5, 10):
        core.read(at, power_w=100)
    for at in range(600, 7200, 600):
        core.advance(at)
    assert 10 < starts_s(core).max() <= 10 + 2 * 5 + 120


def test_a_slow_meter_keeps_releasing_between_its_readings(site):
    core = site("battery_capacity_j = 0")
    core.admit_all([LATER] * 500)
    core.read(900, energy_j=18_000, interval_s=900)
    core.advance(1800)
    assert len(starts_s(core)) == pytest.approx(180, abs=3)


def test_tasks_with_one_deadline_do_not_start_as_one(site):
    core = site()
    records = core.admit_all([quiz(deadline_s=3600, defer=True)] * 3000)
    core.advance(1200)
    core.advance(2400)
    core.advance(3600)
    # Over a quarter of an hour, 3,000 tasks of 10 s run 33 at a time.
    assert most_running(core) <= 50
    assert all(core.now(record).booking.start_s <= record.start_by for record in records)


@batteries
def test_a_quote_foretells_the_decision_and_uses_no_allowance(site, battery):
    core = site(battery)
    core.read(0, power_w=70)
    states = []
    for at in [0, 0, 1, 1, 1, 1, 2, 2, 60, 61]:
        core.advance(at)
        quotes = {core.dispatcher.quote(Submission("q", LATER, T0 + at), None).state for _ in range(9)}
        states.append(core.admit(LATER, at).state)
        assert quotes == {states[-1]}
    assert set(states) == {"waiting", "released"}
