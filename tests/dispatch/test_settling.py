import pytest

from tests.support.core import Core, quiz, refusal, round_site
from thinkwatt.dispatch.record import Attempt

PROMPTS = round_site(small="joules_per_prompt_token = 0.1\nseconds_per_prompt_token = 0.001")


@pytest.mark.parametrize(
    ("report", "energy_j"),
    [
        ({}, 100 + 100),
        ({"prompt_tokens": 4000}, 100 + 400),
        ({"prompt_tokens": 5000, "cached_tokens": 4900}, 100 + 10),
        ({"cached_tokens": 9999}, 100),
        ({"model": "large"}, 800),
        # 1 s reads the prompt. In 4 s more it generates 400 tokens; however long, no more than its budget.
        ({"failed_attempts": (Attempt(5), Attempt(600), Attempt(0.5))}, 200 + 140 + 200 + 50),
        ({"failed_attempts": (Attempt(2, "large"),)}, 200 + 160),
    ],
)
def test_what_ran_is_booked(report, energy_j):
    core = Core(PROMPTS)
    settled = core.settle(core.admit(quiz(prompt_tokens=1000)), 1000, **report)
    assert settled.booking.run.energy_j == pytest.approx(energy_j)
    assert core.site.tally.models[report.get("model", "small")].settled_j == pytest.approx(energy_j)


@pytest.mark.parametrize("report", [{"model": "large"}, {"misses": ("token_cap",)}])
def test_a_run_that_did_not_follow_its_decision_is_not_held_against_the_promise(report):
    core = Core(PROMPTS)
    core.settle(core.admit(quiz()), 10, correct=False, **report)
    assert core.site.learning.lessons.promises == core.site.learning.lessons.tokens == {}
    assert core.site.tally.reported_misses == dict.fromkeys(report.get("misses", ()), 1)


@pytest.mark.parametrize(
    ("report", "code"), [({"model": "x"}, "unknown_model"), ({"server": "x"}, "unknown_server")]
)
def test_an_unknown_name_is_refused_and_the_task_stays_open(report, code):
    core = Core(PROMPTS)
    record = core.admit(quiz())
    assert (refusal(core.settle, record, 10, **report).code, core.now(record).state) == (code, "released")
