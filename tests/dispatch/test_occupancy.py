import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.core import T0, Core, quiz, refusal, round_site, site_file
from thinkwatt.config.build import site_settings
from thinkwatt.dispatch.dispatcher import Submission
from thinkwatt.dispatch.events import Configured
from thinkwatt.dispatch.occupancy import Occupancy
from thinkwatt.dispatch.policies import POLICIES
from thinkwatt.errors import Refusal


def capped(site="", small=2, large=1):
    return Core(round_site(site, f"max_concurrent = {small}", f"max_concurrent = {large}"))


def test_a_task_goes_to_the_next_cheapest_model_and_then_gets_a_time_to_retry():
    core = capped()
    *placed, refused = core.admit_all([quiz()] * 4)
    assert [each.offer.option.model for each in placed] == ["small", "small", "large"]
    assert (refused.code, refused.extra["retry_after_s"]) == ("at_capacity", 7)
    assert core.site.tally.excess_j == pytest.approx(300)
    assert core.admit(quiz(), at=7).offer.option.model == "large"


@pytest.mark.parametrize("finish", [lambda core, record: core.settle(record, 5), Core.cancel])
def test_finishing_frees_the_place_for_a_waiting_task_at_once(finish):
    core = capped('policy = "myopic"', small=1)
    first, second = core.admit_all([quiz(deadline_s=600, defer=True)] * 2)
    assert (first.state, second.state, second.offer.option.model) == ("released", "waiting", "small")
    finish(core, first)
    assert core.now(second).state == "released"


def test_tasks_with_one_deadline_get_start_times_that_fit_under_the_cap():
    core = capped(small=1)
    tasks = [quiz(deadline_s=50, defer=True, models=("small",))] * 5
    *placed, refused = core.admit_all(tasks)
    assert [each.start_by - T0 for each in placed] == [38, 26, 14, 2]
    assert refused.code == "at_capacity"
    assert refusal(core.admit, quiz(models=("small",))).code == "at_capacity"


@given(
    st.lists(st.tuples(st.floats(0, 6), st.floats(5, 150), st.booleans(), st.floats(0, 400)), max_size=60),
    st.sampled_from(list(POLICIES)),
)
def test_no_cap_is_exceeded_and_no_deadline_missed(arrivals, policy):
    core, at, admitted = capped(f'policy = "{policy}"\nbattery_capacity_j = 300'), 0.0, []
    for gap_s, deadline_s, defer, power_w in arrivals:
        at += gap_s
        core.read(at, power_w=power_w)
        (result,) = core.admit_all([quiz(deadline_s, defer=defer)], at)
        admitted += [] if isinstance(result, Refusal) else [result]
    core.advance(at + 200)
    runs = [(core.now(each), core.now(each).booking.start_s) for each in admitted]
    for record, start_s in runs:
        option = record.offer.option
        assert start_s + option.thinking_time_s <= record.arrived_at + record.task.deadline_s + 1e-6
        beside = [
            other
            for other, began_s in runs
            if other.offer.option.model == option.model
            and began_s <= start_s < began_s + option.thinking_time_s
        ]
        assert len(beside) <= {"small": 2, "large": 1}[option.model]


def test_a_new_cap_moves_waiting_tasks_earlier_until_they_fit():
    core = Core(round_site())
    waiting = core.admit_all([quiz(deadline_s=100, defer=True)] * 3)
    core.site.apply(Configured(site_settings(site_file(round_site(small="max_concurrent = 1")), True)))
    assert sorted(core.now(each).start_by - T0 for each in waiting) == [64, 76, 88]


@given(
    st.lists(
        st.tuples(st.integers(1, 400), st.integers(1, 12), st.integers(0, 150)), min_size=30, max_size=150
    )
)
def test_the_latest_start_is_what_trying_every_second_finds(steps):
    occupancy, held = Occupancy(1, 0.0), []
    for latest, hold_s, freed in steps:
        fits = (at for at in range(latest, 0, -1) if all(at + hold_s <= a or a + n <= at for a, n in held))
        start = occupancy.latest_start(0.0, latest, hold_s)
        assert start == next(fits, None)
        if start:
            occupancy.add(start, hold_s)
            held.append((start, hold_s))
        if freed < len(held):
            occupancy.add(*held.pop(freed), -1)


def test_a_quote_before_the_replay_clock_has_started_takes_no_room_for_the_years_since_1970():
    core = capped()
    tracemalloc.start()
    try:
        quoted = core.dispatcher.quote(Submission("q", quiz(), 2e7), None)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert quoted.offer.option.model == "small"
    assert peak_bytes < 1e6
