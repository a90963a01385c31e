import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from tests.support.core import paper_task, quiz, refusal, round_site, site_file
from thinkwatt.errors import Refusal
from thinkwatt.routing.catalog import paper_catalog
from thinkwatt.routing.router import Router

PAPER = Router(paper_catalog())
MANY = Router(
    site_file(
        "".join(
            f'[[models]]\nname = "m{i}"\nparameters = {3e8 * 1.13**i}\nlayers = {20 + i * 7 % 60}\n'
            f"attention_dim = {1024 * (1 + i % 5)}\nanswer_tokens = {i % 3 * 500}\n"
            for i in range(50)
        )
    ).catalog()
)
tasks = st.builds(
    paper_task,
    ease=st.floats(0, 4),
    skills=st.integers(1, 400),
    deadline_s=st.floats(0.1, 200) | st.floats(1e-9, 1e15),
    tolerance=st.floats(1e-9, 0.999),
    prompt_tokens=st.sampled_from([0, 0, 2000, 100_000]),
)


def routed(text, task):
    router = Router(site_file(text).catalog())
    return router.choose(router.resolve(task))


@given(tasks)
def test_pruned_search_picks_what_trying_all_fifty_models_picks(task):
    feasible = MANY.feasible(task)
    if feasible:
        assert replace(MANY.choose(task), baseline_j=0) == replace(feasible[0], baseline_j=0)
    else:
        assert refusal(MANY.choose, task).code == "infeasible"


@given(tasks, st.sampled_from([PAPER, MANY]))
def test_a_refusal_names_the_least_deadline_and_tolerance_that_work(task, router):
    try:
        option = router.choose(task)
    except Refusal as refused:
        deadline_s, tolerance = refused.extra["min_deadline_s"], refused.extra["min_tolerance"]
    else:
        assert option.thinking_time_s <= task.deadline_s * (1 + 1e-9)
        assert option.success_probability >= 1 - task.tolerance - 1e-15
        return
    if deadline_s is not None:
        router.choose(replace(task, deadline_s=deadline_s))
        refusal(router.choose, replace(task, deadline_s=deadline_s - 1))
    if tolerance is not None:
        router.choose(replace(task, tolerance=tolerance))
        refusal(router.choose, replace(task, tolerance=tolerance * 0.999))


def test_a_strict_deadline_forces_the_faster_and_hungrier_model():
    assert PAPER.choose(paper_task(1.7889)).model == "paper-1b"
    assert PAPER.choose(paper_task(1.7889, deadline_s=17)).model == "paper-10b"


def test_a_task_can_restrict_the_models():
    assert PAPER.choose(paper_task(models=("paper-10b",))).model == "paper-10b"
    assert "'paper-1b', 'paper-10b'" in refusal(PAPER.resolve, paper_task(models=("gpt",))).detail


def test_best_effort_keeps_the_deadline_when_there_is_any_chance():
    option = PAPER.choose(paper_task(1.7, deadline_s=20, best_effort=True))
    assert (option.misses, option.tau_slots) == (("tolerance",), 20)
    assert 0 < option.success_probability < 0.9


def test_best_effort_keeps_the_tolerance_when_nothing_fits_the_deadline():
    option = PAPER.choose(paper_task(1.7, deadline_s=0.5, best_effort=True))
    assert (option.misses, option.model, option.tau_slots) == (("deadline",), "paper-10b", 24)


def test_the_dispatchers_latency_shrinks_the_feasible_set_and_its_energy_is_added():
    site = "[site]\ndispatcher_latency_s = 0.5\ndispatcher_energy_j = 7"
    assert routed(site, paper_task(deadline_s=9.5)).energy_j == pytest.approx(311.04 + 7, abs=0.01)
    assert refusal(routed, site, paper_task(deadline_s=9.4)).extra["min_deadline_s"] == 9.5


def test_a_prompt_costs_its_reading_and_a_longer_context():
    prompt, budget, beta = 10_000, 21_967, 48 * 2048 * 1e-12
    reading_j = sum(2e-12 * 1e9 + 2 * beta * context for context in range(prompt))
    generating_j = sum(0.012 + 2 * beta * context for context in range(prompt, prompt + budget))
    assert PAPER.choose(paper_task(prompt_tokens=prompt)).energy_j == pytest.approx(
        reading_j + generating_j, abs=0.01
    )


def test_slots_need_not_be_seconds():
    assert routed("[site]\nslot_s = 0.1", paper_task(deadline_s=9.0)).tau_slots == 90


def test_a_class_is_feasible_by_its_whole_budget_and_ranked_by_expected_energy():
    site = round_site().replace("expected_tokens = [500]", "expected_tokens = [100]")
    option = routed(site, quiz())
    assert (option.model, option.energy_j, option.thinking_time_s) == ("large", pytest.approx(80), 5)
    assert refusal(routed, site, quiz(deadline_s=4)).extra["min_deadline_s"] == 5


def test_thin_evidence_is_refused_with_the_best_tolerance_and_a_way_forward():
    refused = refusal(routed, round_site(), quiz(tolerance=0.01))
    assert refused.extra["min_tolerance"] == pytest.approx(0.05)
    assert "200 outcomes" in refused.detail
    assert routed(round_site(), quiz(tolerance=refused.extra["min_tolerance"])).model == "large"


def test_an_unknown_class_is_refused_unless_there_is_a_default():
    essay = replace(quiz(), task_class="essay")
    assert refusal(routed, round_site(), essay).code == "unknown_task_class"
    assert routed(round_site('default_task_class = "quiz"'), essay).model == "small"


def test_a_class_may_stand_for_a_theta():
    site = '[[task_classes]]\nname = "quiz"\ntheta = {ease = 1.9, skills = 50}'
    assert routed(site, quiz()).token_budget == 21_967


def test_theta_on_measured_models_without_a_size_says_what_is_missing():
    assert "`parameters` or `loss`" in refusal(routed, round_site(), paper_task()).detail
