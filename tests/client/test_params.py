from copy import deepcopy

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.client.parts import decision_json
from thinkwatt.routing.engines import BY_TOKENS, Engine
from thinkwatt_client import Decision, apply_decision
from thinkwatt_client.params import cap_of


def applied(request, name, budget=4000, **engine):
    params = Engine(name, 1000, **engine).request_params(budget)
    before = deepcopy((request, params))
    result = apply_decision(Decision(**decision_json(token_budget=budget, request_params=params)), request)
    assert (request, params) == before
    return result


@pytest.mark.parametrize(
    ("cap", "total", "budget"),
    [
        (None, 5000, 4000),
        (-1, 5000, 4000),
        (9000, 5000, 4000),
        (3000, 3000, 2000),
        (100.0, 100, 50),
        (1, 1, 0),
    ],
)
def test_a_lower_cap_is_kept_and_leaves_room_for_the_answer(cap, total, budget):
    request = {"max_completion_tokens": cap, "seed": 1}
    assert applied(request, "vllm") == {"max_tokens": total, "thinking_token_budget": budget, "seed": 1}


@given(st.sampled_from(list(BY_TOKENS)), st.integers(1024, 10**5), st.integers(0, 10**5))
def test_no_dialect_raises_the_callers_cap(name, budget, cap):
    result = applied({"max_tokens": cap}, name, budget)
    assert cap_of(result) == min(cap, budget + 1000)
    if name == "anthropic" and result["thinking"] != {"type": "disabled"}:
        assert 1024 <= result["thinking"]["budget_tokens"] < result["max_tokens"]


def test_nested_settings_of_the_callers_survive_but_not_a_rival_budget():
    own = {
        "temperature": 0,
        "maxOutputTokens": 700,
        "thinkingConfig": {"includeThoughts": True, "thinkingBudget": 5},
    }
    assert applied({"generationConfig": own}, "gemini", levels=((4000, "low"),)) == {
        "generationConfig": own | {"thinkingConfig": {"includeThoughts": True, "thinkingLevel": "low"}}
    }


@pytest.mark.parametrize("cap", ["100", 1.5, True, float("nan"), float("inf")])
def test_a_cap_that_is_no_number_is_not_dropped_in_silence(cap):
    with pytest.raises(ValueError, match="max_tokens must be a whole number"):
        applied({"max_tokens": cap}, "vllm")
