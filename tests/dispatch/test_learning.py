import numpy as np
import pytest

from tests.support.core import Core, quiz, refusal, round_site, site_file
from thinkwatt.config.build import site_settings
from thinkwatt.dispatch.events import Configured


def serve(core, count, tokens=1000, task=None, **report):
    for _ in range(count):
        core.settle(core.admit(task or quiz()), tokens, **report)
    return core.admit(task or quiz()).offer.option


def test_settlements_refine_time_energy_and_tokens():
    option = serve(Core(round_site()), 1500, tokens=500, energy_j=75.0, duration_s=6.0)
    assert (option.expected_tokens, option.energy_j, option.thinking_time_s) == pytest.approx(
        (500, 75, 12), rel=0.01
    )


def test_a_learned_time_changes_what_is_feasible():
    core = Core(round_site())
    serve(core, 300, duration_s=20.0)
    assert core.admit(quiz(deadline_s=12)).offer.option.model == "large"


@pytest.mark.parametrize(("before", "most"), [(0, 0.0), (19, 0.08), (300, 0.016)])
def test_one_absurd_report_moves_the_figures_little(before, most):
    core = Core(round_site())
    serve(core, before, energy_j=100.0, duration_s=10.0)
    option = serve(core, 1, energy_j=1e15, duration_s=1e6)
    assert (option.energy_j, option.thinking_time_s) == pytest.approx((100, 10), rel=most + 1e-12)


def test_endless_absurd_reports_stop_at_the_bound():
    option = serve(Core(round_site()), 500, task=quiz(models=("small",)), energy_j=1e15)
    assert option.energy_j == pytest.approx(400)


def test_learning_can_be_turned_off():
    assert serve(Core(round_site("learn = false")), 100, energy_j=300.0, correct=False).energy_j == 100


def test_a_broken_promise_moves_the_class_to_a_safer_model_until_distrust_lapses():
    core = Core(round_site("distrust_s = 1000"))
    assert serve(core, 5, correct=False).model == "small"
    assert serve(core, 6, correct=False).model == "large"
    assert "less accurate" in refusal(core.admit, quiz(models=("small",))).detail
    core.advance(1001)
    assert core.admit(quiz(), 1001).offer.option.model == "small"


def test_a_model_that_keeps_its_promise_raises_no_alarm():
    core = Core(round_site())
    for correct in (np.random.default_rng(0).random(3000) < 0.9).tolist():
        core.settle(core.admit(quiz()), 1000, correct=correct)
    promise = core.site.learning.lessons.promises["quiz", "small"]
    assert (promise.alarms, promise.outcomes, promise.promised) == (0, 3000, pytest.approx(2700))


def test_tasks_already_in_flight_do_not_raise_the_same_alarm_again():
    core = Core(round_site())
    for record in core.admit_all([quiz()] * 100):
        core.settle(record, 1000, correct=False)
    assert core.site.learning.lessons.promises["quiz", "small"].alarms == 1


def test_a_new_curve_or_cost_drops_only_the_lessons_about_it():
    core = Core(round_site())
    serve(core, 30, energy_j=150.0)
    serve(core, 11, correct=False)
    recalibrated = round_site().replace("samples = 200, budgets = [1000]", "samples = 900, budgets = [1000]")
    core.site.apply(Configured(site_settings(site_file(recalibrated), True)))
    corrections = core.site.learning.corrections
    assert (corrections.success, list(corrections.energy)) == ({}, ["small"])


def test_a_slow_spell_that_makes_a_task_infeasible_fades():
    core = Core(round_site())
    serve(core, 400, task=quiz(models=("small",)), duration_s=35.0)
    strict = quiz(deadline_s=15, models=("small",))
    assert refusal(core.admit, strict).code == "infeasible"
    core.advance(2.1 * 86_400)
    assert core.admit(strict).offer.option.thinking_time_s < 15


def test_the_overhead_of_runs_that_stop_early_does_not_slow_the_long_ones():
    core = Core(round_site())
    for _ in range(200):
        serve(core, 1, tokens=2, duration_s=0.12)
        option = serve(core, 3, duration_s=10.1)
    assert option.thinking_time_s == pytest.approx(10.1, rel=0.01)
