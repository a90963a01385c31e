"""A task goes only to a model that can take its request."""

import pytest

from tests.support.core import paper_task, quiz, refusal, round_site, site_file
from tests.support.servers import pinned
from thinkwatt.routing.router import Router

ROUTER = Router(
    site_file(round_site(small='context_tokens = 4000\ninputs = ["text"]\nparameters = 1e10')).catalog()
)


@pytest.mark.parametrize(
    ("fields", "obstacle"),
    [
        ({"prompt_tokens": 3000, "inputs": ("text",), "max_tokens": 1000}, None),
        ({"prompt_tokens": 3001}, "exceeds_context"),
        ({"inputs": ("image", "text")}, "unsupported_input"),
        ({"max_tokens": 999}, "exceeds_max_tokens"),
    ],
)
def test_the_cheap_model_is_passed_over_with_a_reason(fields, obstacle):
    task = ROUTER.resolve(quiz(**fields))
    assert ROUTER.candidates(task)[0].obstacle == obstacle
    assert ROUTER.choose(task).model == ("large" if obstacle else "small")


def test_a_refusal_names_the_misfit_and_a_best_effort_fits_the_window():
    refused = refusal(ROUTER.choose, paper_task(deadline_s=600, prompt_tokens=1000))
    assert ("context_tokens" in refused.detail, refused.extra["min_deadline_s"]) == (True, None)
    option = ROUTER.choose(paper_task(deadline_s=600, prompt_tokens=1000, best_effort=True))
    assert (option.token_budget, option.misses) == (3000, ("tolerance",))
    assert "inputs" in refusal(ROUTER.choose, paper_task(inputs=("image",))).detail


def test_a_pinned_task_is_timed_for_what_the_window_leaves():
    option = ROUTER.choose(ROUTER.resolve(pinned(model="small", max_tokens=9000, prompt_tokens=3000)))
    assert (option.token_budget, option.thinking_time_s) == (1000, pytest.approx(10))
    assert (
        "context_tokens"
        in refusal(ROUTER.choose, ROUTER.resolve(pinned(model="small", prompt_tokens=4000))).detail
    )
