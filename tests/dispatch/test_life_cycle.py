import pytest

from tests.support.core import T0, Core, assert_conserved, quiz, refusal, round_site
from thinkwatt.dispatch.events import ClockAdvanced


def dark_until(core, at):
    core.read(at, power_w=0)


@pytest.fixture
def core():
    core = Core(round_site("battery_initial_j = 1000\nbattery_capacity_j = 1e9"))
    dark_until(core, 0)
    return core


def test_a_task_never_settled_keeps_its_estimate_and_may_still_be_settled(core):
    record = core.admit(quiz())
    dark_until(core, 3000)
    dark_until(core, 4000)
    assert (core.now(record).state, core.totals.consumed_j) == ("expired", pytest.approx(100))
    core.settle(record, 300)
    assert core.totals.consumed_j == pytest.approx(30)


@pytest.mark.parametrize("ledger_at", [0, 2, 7, 50])
@pytest.mark.parametrize("looked", [False, True])
@pytest.mark.parametrize(
    ("report", "true_j"), [({"tokens": 400}, 40), ({"tokens": 400, "energy_j": 250.0}, 250)]
)
def test_a_settlement_corrects_the_booking_once_wherever_the_ledger_stands(
    core, ledger_at, looked, report, true_j
):
    record = core.admit(quiz())
    dark_until(core, ledger_at)
    core.advance(ledger_at + 2)
    if looked:
        core.site.ledger.estimate(core.site.now)
    charged_j = core.totals.charged_j
    assert core.settle(record, **report) == core.settle(record, **report)
    assert core.totals.charged_j >= charged_j
    dark_until(core, 100)
    assert (core.totals.consumed_j, core.totals.battery_j) == pytest.approx((true_j, 1000 - true_j))
    assert core.site.ledger.estimate(core.site.now).committed_j == pytest.approx(0, abs=1e-9)
    assert_conserved(core.totals, 1000)


@pytest.mark.parametrize("ledger_at", [0, 2, 4])
def test_cancelling_returns_what_was_not_spent_once(core, ledger_at):
    record = core.admit(quiz())
    dark_until(core, ledger_at)
    core.advance(4)
    core.cancel(record)
    core.advance(6)
    core.cancel(record)
    dark_until(core, 100)
    assert core.totals.consumed_j == pytest.approx(40)


def test_a_finished_task_cannot_finish_another_way(core):
    settled, cancelled = core.admit(quiz()), core.admit(quiz())
    core.settle(settled, 5)
    core.cancel(cancelled)
    for refused in (
        refusal(core.settle, settled, 6),
        refusal(core.cancel, settled),
        refusal(core.settle, cancelled, 5),
    ):
        assert refused.code == "already_finished"


def test_an_id_books_once_even_within_one_batch(core):
    first, again, other = core.admit_all([quiz(), quiz(), quiz(deadline_s=61)], task_id="same")
    assert (again, other.code, core.site.tally.admitted) == (first, "id_conflict", 1)


def test_only_the_latest_finished_tasks_are_remembered():
    core = Core(round_site("retained_tasks = 3"))
    running = core.admit(quiz())
    settled = [core.settle(core.admit(quiz()), 5) for _ in range(10)]
    assert list(core.site.tasks.records) == [each.id for each in (running, *settled[-3:])]


def test_unsettled_tasks_beyond_the_bound_expire_early():
    core = Core(round_site("max_unsettled = 2"))
    records = core.admit_all([quiz()] * 3)
    assert [core.now(each).state for each in records] == ["expired", "released", "released"]


def test_start_by_is_the_deadline_less_the_run_and_its_margin():
    core = Core(round_site("start_margin = 0.5\nstart_margin_s = 2"))
    record = core.admit(quiz(deadline_s=3600, defer=True))
    assert (record.state, record.start_by) == ("waiting", T0 + 3600 - 15 - 2)
    assert core.admit(quiz(deadline_s=16, defer=True)).state == "released"


def test_a_task_is_booked_from_its_start_by_though_nothing_happened_then():
    core = Core(round_site())
    dark_until(core, 0)
    record = core.admit(quiz(deadline_s=600, defer=True))
    core.site.apply(ClockAdvanced(T0 + 2000))
    started = core.now(record)
    assert (started.booking.start_s, started.release_reason) == (record.start_by, "deadline")
    assert core.site.tally.missed_deadlines == 0


def test_cancelling_a_waiting_task_books_nothing_and_settling_one_books_the_truth():
    core = Core(round_site())
    dark_until(core, 0)
    cancelled, ran = core.admit_all([quiz(deadline_s=9000, defer=True)] * 2)
    assert cancelled.state == ran.state == "waiting"
    core.cancel(cancelled)
    assert core.settle(ran, 700, at=20).release_reason == "gateway"
    dark_until(core, 100)
    assert (core.totals.consumed_j, core.site.tasks.queue.count) == (pytest.approx(70), 0)


def test_a_full_queue_refuses_with_a_time_to_retry():
    core = Core(round_site("max_waiting = 2"))
    *_, refused = core.admit_all([quiz(deadline_s=3600, defer=True)] * 3)
    assert (refused.code, refused.extra["retry_after_s"]) == ("queue_full", 60)


def test_a_slow_run_counts_as_a_missed_deadline_and_a_long_one_as_an_overrun(core):
    core.settle(core.admit(quiz()), 1000, duration_s=59.0)
    core.settle(core.admit(quiz()), 1001, duration_s=61.0)
    assert (core.site.tally.missed_deadlines, core.site.tally.models["small"].overruns) == (1, 1)
