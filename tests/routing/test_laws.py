from decimal import Decimal, localcontext
from math import ceil, comb

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from thinkwatt.routing.laws import MAX_TOKENS, Laws, erlang_quantile

LAWS = Laws()
tolerances = st.floats(-12, -0.001).map(lambda exponent: 10**exponent)


def binomial_failure(logit, skills, attempts):
    """The chance of fewer than `skills` successes, summed term by term in 60 digits."""
    with localcontext(prec=60):
        miss = 1 / (1 + Decimal(logit).exp())
        return sum(
            comb(attempts, k) * (1 - miss) ** k * miss ** (attempts - k)
            for k in range(min(skills, attempts + 1))
        )


def solve(logit, skills, tolerance):
    return LAWS.least_budget(
        LAWS.hazard(logit / 5, 0.0), skills, tolerance, erlang_quantile(skills, tolerance)
    )


@settings(max_examples=400)
@given(st.floats(-16, 25), st.integers(1, 300), tolerances)
def test_budget_agrees_with_the_binomial_tail(logit, skills, tolerance):
    budget, _ = solve(logit, skills, tolerance)
    attempts = ceil(budget / 20)
    assert binomial_failure(logit, skills, attempts) <= tolerance * (1 + 1e-9)
    assert binomial_failure(logit, skills, attempts - 1) > tolerance * (1 - 1e-9)


@settings(max_examples=500)
@given(
    st.floats(-1e4, 1e4) | st.floats(-30, 30),
    st.integers(1, 10**9) | st.integers(1, 99),
    st.floats(5e-324, 1, exclude_max=True),
)
def test_any_task_gets_the_least_budget_above_the_floor_or_none(logit, skills, tolerance):
    hazard = LAWS.hazard(logit / 5, 0.0)
    solved = solve(logit, skills, tolerance)
    if solved is None:
        assert LAWS.failure(hazard, skills, MAX_TOKENS) >= tolerance * (1 - 1e-6)
        return
    budget, failure = solved
    assert 0 <= failure <= tolerance
    assert budget >= 20 * skills
    # Within a rounding step of certain failure, the chance itself cannot tell budgets apart.
    if tolerance < 1 - 1e-9:
        assert LAWS.failure(hazard, skills, budget - 1) > tolerance


def test_a_sure_model_still_needs_one_attempt_for_each_skill():
    assert solve(5000.0, 50, 1e-9) == (1000, 0.0)


def test_loss_is_the_papers():
    assert LAWS.loss(1e9) == pytest.approx(1.69 + 900 * 10**-3.06)
