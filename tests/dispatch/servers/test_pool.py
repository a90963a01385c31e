import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.core import T0, Core, quiz, refusal
from tests.support.servers import MODEL, batches, gpu_site, pinned, servers
from thinkwatt.dispatch.events import ClockAdvanced
from thinkwatt.dispatch.policies import POLICIES
from thinkwatt.errors import Refusal


def test_a_busy_server_is_filled_before_an_idle_one_is_woken_and_time_follows_the_batch():
    core = Core(gpu_site(3, places=4))
    offers = [each.offer for each in core.admit_all([pinned()] * 6)]
    assert [each.server for each in offers] == ["m1"] * 4 + ["m2"] * 2
    assert [each.option.thinking_time_s for each in offers] == pytest.approx([11, 12, 13, 14, 11, 12])
    assert offers[1].option.energy_j == pytest.approx(100 + 400 * 12 / 2)


def test_a_tight_deadline_limits_the_batch_until_that_task_ends():
    core = Core(gpu_site(1))
    tight = core.admit(pinned(deadline_s=13))
    *placed, refused = core.admit_all([pinned()] * 3)
    assert (len(placed), refused.code) == (2, "at_capacity")
    core.settle(tight, 100, at=2)
    assert not any(isinstance(each, Refusal) for each in core.admit_all([pinned()] * 6, at=2))


def test_a_tight_task_does_not_join_a_batch_that_is_too_large_for_it_and_the_next_follows_it():
    core = Core(gpu_site(3))
    core.admit_all([pinned()] * 5)
    assert core.admit(pinned(deadline_s=14)).offer.server == "m2"
    assert core.admit(pinned(deadline_s=17)).offer.server == "m2"


def test_the_place_of_a_task_that_is_never_settled_is_freed_when_its_budget_must_have_run_out():
    core = Core(gpu_site(1, places=2))
    core.admit_all([pinned()] * 2)
    assert refusal(core.admit, pinned(), at=11.9).code == "at_capacity"
    assert core.admit(pinned(), at=12.1).offer.server == "m1"


def two_models():
    curves = ", ".join(
        f'{{model = "{name}", samples = 99, budgets = [1000], success = [0.9], expected_tokens = [1000]}}'
        for name in ("small", "large")
    )
    return Core(
        MODEL.format(name="small", joules=0.1)
        + MODEL.format(name="large", joules=0.3)
        + servers("small", 1)
        + servers("large", 1, busy_w=900, idle_w=200)
        + f'[[task_classes]]\nname = "quiz"\ncurves = [{curves}]'
    )


def test_joining_a_busy_larger_model_beats_waking_a_smaller_one():
    assert two_models().admit(quiz()).offer.server == "small1"
    core = two_models()
    core.admit(pinned(model="large"))
    # 300 J of tokens and a second more at 700 W, against 100 J and 11 s at 300 W.
    assert core.admit(quiz()).offer.server == "large1"


def test_a_larger_model_that_is_about_to_go_idle_is_not_kept_busy():
    core = two_models()
    core.admit(pinned(model="large"))
    assert core.admit(quiz(), at=10).offer.server == "small1"


def test_a_server_that_is_down_gets_nothing_not_even_the_tasks_reserved_on_it():
    core = Core(gpu_site(2))
    waiting = core.admit_all([pinned(7200, defer=True)] * 6)
    assert {each.offer.server for each in waiting} == {"m1", "m2"}
    core.mark("m1", up=False)
    assert core.admit(pinned()).offer.server == "m2"
    core.advance(8000)
    assert {core.now(each).offer.server for each in waiting} == {"m2"}
    core.mark("m2", healthy=False)
    assert "no server" in refusal(core.admit, pinned(), at=8000).detail
    core.mark("m1", up=True)
    assert core.admit(pinned(), at=8000).offer.server == "m1"


def test_foreign_load_counts_towards_the_batch():
    core = Core(gpu_site(2))
    core.mark("m2", foreign=6)
    first, second, third = (each.offer for each in core.admit_all([pinned()] * 3))
    assert (first.server, second.server, third.server) == ("m2", "m2", "m1")
    assert first.option.thinking_time_s == pytest.approx(17)


def test_reservations_leave_room_for_foreign_load_beside_a_tight_task():
    core = Core(gpu_site(1, places=16))
    core.mark("m1", foreign=4)
    core.admit(pinned(1700, 100_000))
    results = core.admit_all([pinned(30, defer=True)] * 10)
    core.advance(10)
    assert (sum(not isinstance(each, Refusal) for each in results), batches(core)) == (2, [3])


def test_the_server_with_the_cheapest_full_batch_is_woken_first():
    small = servers("m", 2, places=2, busy_w=350).replace('"m1"', '"s1"').replace('"m2"', '"s2"')
    core = Core(gpu_site(0) + small + servers("m", 1, places=32))
    core.admit_all([pinned()] * 10)
    assert batches(core) == [0, 0, 10]


def test_a_task_with_little_slack_is_not_refused_for_offering_to_wait():
    core = Core(gpu_site(1))
    core.admit_all([pinned()] * 7)
    assert core.admit(pinned(25, defer=True)).state == "released"


def test_work_that_can_wait_is_taken_while_every_server_is_down():
    core = Core(gpu_site(1))
    core.mark("m1", up=False)
    waiting = core.admit(pinned(7200, defer=True))
    assert (waiting.state, waiting.offer.server) == ("waiting", None)
    core.mark("m1", up=True)
    core.advance(7200)
    assert core.now(waiting).offer.server == "m1"


def test_waiting_tasks_follow_a_reload_that_adds_or_removes_servers():
    plain = '[[models]]\nname = "m"\nseconds_per_token = 0.02\njoules_per_token = 1\n'
    core = Core(plain)
    waiting = core.admit(pinned(7200, defer=True))
    core.reload(gpu_site(2))
    core.advance(7200)
    assert core.now(waiting).offer.server == "m1"
    waiting = core.admit_all([pinned(7200, defer=True)] * 4, at=7200)
    core.reload(gpu_site(1))
    assert {core.now(each).offer.server for each in waiting} == {"m1"}
    core.reload(plain)
    core.advance(15_000)
    assert {(core.now(each).offer.server, core.now(each).overdue) for each in waiting} == {(None, False)}
    assert batches(core) == []


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(
            st.floats(0, 4), st.floats(11, 90), st.integers(200, 1000), st.booleans(), st.floats(0, 1500)
        ),
        min_size=20,
        max_size=80,
    ),
    st.sampled_from(list(POLICIES)),
    st.booleans(),
)
def test_no_batch_makes_a_task_late_even_if_the_service_stops(arrivals, policy, stops):
    core, at, admitted = Core(gpu_site(2, site=f'policy = "{policy}"\nbattery_capacity_j = 3000')), 0.0, []
    for gap_s, deadline_s, tokens, defer, power_w in arrivals:
        at += gap_s
        core.read(at, power_w=power_w)
        (result,) = core.admit_all([pinned(deadline_s, tokens, defer=defer)], at)
        admitted += [] if isinstance(result, Refusal) else [result]
    if stops:
        core.site.apply(ClockAdvanced(T0 + at + 200))
    core.advance(at + 200)
    for name in ("m1", "m2"):
        runs = sorted(
            (r.booking.start_s - T0, r.serial, r) for r in map(core.now, admitted) if r.offer.server == name
        )
        for record, end_s, largest in by_the_law(runs):
            assert end_s <= record.arrived_at - T0 + record.task.deadline_s + 1e-4
            assert largest <= 8
    assert all(core.now(each).offer.server for each in admitted)


def by_the_law(runs):
    """Each task's end and largest batch, if it uses all its tokens."""
    left, largest, now = {}, {}, 0.0
    while runs or left:
        pace_s = 0.01 + 0.001 * len(left)
        first = min(left, key=left.get, default=None)
        end_s = now + left[first] * pace_s if left else float("inf")
        until = min(end_s, runs[0][0]) if runs else end_s
        left, now = {key: tokens - (until - now) / pace_s for key, tokens in left.items()}, until
        if end_s <= until + 1e-6:
            del left[first]
            yield *largest[first][:1], now, largest[first][1]
        else:
            _, serial, record = runs.pop(0)
            left[serial], largest[serial] = record.task.max_tokens, (record, 0)
            largest |= {key: (largest[key][0], max(largest[key][1], len(left))) for key in left}
