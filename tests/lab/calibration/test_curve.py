import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binomtest, nbinom

from thinkwatt.config.classes import CurveTable
from thinkwatt.lab.calibration.curve import fit_curve
from thinkwatt.lab.calibration.evidence import Design, gather, lower_bound, runs_to_promise
from thinkwatt.lab.calibration.law import Law, Points, fit_law
from thinkwatt.routing.laws import Laws

INF = float("inf")


def wilson(right, runs):
    return binomtest(right, runs, alternative="greater").proportion_ci(0.9, "wilson").low


def fit(rows, **options):
    return fit_curve(gather(*zip(*rows, strict=True)), **options)


def cuts(runs, budgets):
    """A run that does not fit spends the budget and is wrong."""
    return [(b, min(length, b), right and length <= b) for b in budgets for length, right in runs]


def law_runs(random, count, ceiling):
    lengths = 20 * nbinom(8, 0.03, loc=8).rvs(count, random_state=random)
    return list(zip(lengths.tolist(), (random.random(count) < ceiling).tolist(), strict=True))


@pytest.mark.parametrize(("right", "runs"), [(1, 3), (40, 64), (61, 64), (900, 1000)])
def test_the_bound_is_wilsons(right, runs):
    assert lower_bound(right / runs, runs, 0.1) == pytest.approx(wilson(right, runs))


def test_a_perfect_record_gets_the_exact_bound():
    assert runs_to_promise(0.9, 0.1) == 22
    assert fit([(1000, 500, True)] * 21).curve.least_budget(0.9) is None
    assert fit([(1000, 500, True)] * 22).curve.least_budget(0.9) == 500


def test_an_uncapped_run_is_a_failure_at_budgets_that_it_outran():
    curve = fit([(INF, 900, True)] * 60 + [(INF, 5000, True)] * 30 + [(INF, 5000, False)] * 10).curve
    assert curve.budgets == (900, 5000)
    assert curve.success == pytest.approx((wilson(60, 100), wilson(90, 100)), abs=1e-4)
    assert curve.expected_tokens == (900, 0.6 * 900 + 0.4 * 5000)
    assert curve.tokens_sd[1] == round(4100 * (0.6 * 0.4) ** 0.5)


def test_nothing_is_promised_between_or_beyond_budgets_that_were_all_spent():
    rows = [(b, b, i < right) for b, right in [(1000, 20), (4000, 50), (16_000, 80)] for i in range(100)]
    curve = fit(rows).curve
    assert curve.budgets == (1000, 4000, 16_000)
    assert curve.success == pytest.approx([wilson(right, 100) for right in (20, 50, 80)], abs=1e-4)


def test_one_lucky_budget_among_separate_samples_is_levelled():
    rows = [(b, b, i < right) for b, right in [(1000, 80), (2000, 96), (4000, 80)] for i in range(100)]
    assert fit(rows).curve.success[-1] == pytest.approx(wilson(88, 100), abs=1e-4)


def test_a_peak_in_the_same_runs_stands():
    runs = [(3000 + 7 * i, i < 30) for i in range(60)]
    curve = fit([(1000, 1000, i < 57) for i in range(60)] + cuts(runs, [4000, INF])).curve
    assert curve.budgets == (1000,)
    assert curve.success[0] == pytest.approx(wilson(57, 60), abs=1e-4)


@pytest.mark.parametrize("runs", [1, 3, 10])
@pytest.mark.parametrize("finish", [True, False])
def test_cutting_the_same_runs_more_often_does_not_narrow_the_bound(runs, finish):
    lengths = [5003 + 101 * i if finish else 10**6 for i in range(runs)]
    curve = fit([(b, min(length, b), True) for b in range(500, 40_001, 500) for length in lengths]).curve
    assert curve.samples == runs
    assert curve.success[-1] == pytest.approx(0.1 ** (1 / runs), abs=2e-4)


def test_runs_cut_at_budgets_of_their_own_are_recognised():
    random = np.random.default_rng(0)
    rows = [row for run in law_runs(random, 10, 1.0) for row in cuts([run], random.integers(500, 30_000, 40))]
    result = fit(rows)
    assert result.evidence.design is Design.SAME_RUNS
    assert result.curve.success[-1] <= 0.1 ** (1 / 10)


@pytest.mark.parametrize("tokens", [lambda b: b + 40, lambda b: min(b, 800)])
def test_rows_that_each_have_their_own_budget_are_pooled(tokens):
    result = fit([(b, tokens(b), i % 50 > 0) for i, b in enumerate(range(1000, 9000, 13))])
    assert result.evidence.design is Design.INDEPENDENT
    assert 0.95 < result.curve.success[-1] < 0.98


@pytest.mark.parametrize(
    ("longest", "step", "accuracy"), [(300, 1, 1.0), (300, 1, 0.9), (900, 1, 0.7), (900, 20, 1.0)]
)
def test_answers_of_equal_length_by_chance_are_not_taken_for_one_run(longest, step, accuracy):
    random = np.random.default_rng(1)
    budgets, tokens = random.integers(1000, 9000, 5000), random.integers(100, longest, 5000)
    evidence = gather(budgets, tokens // step * step, random.random(5000) < accuracy)
    assert evidence.design is Design.INDEPENDENT


def test_samples_of_one_question_are_not_evidence_about_others():
    rows = np.full(300, INF), np.arange(300) + 500, np.ones(300)
    assert fit_curve(gather(*rows, ["a", "b", "c"] * 100)).curve.samples == 3
    assert fit_curve(gather(*rows, ["a"] * 300)).curve.samples == 300


def test_an_answer_past_the_budget_counts_but_an_ignored_budget_does_not():
    kept = fit([(1000, 1200, True)] * 50).curve
    assert (kept.budgets, kept.expected_tokens) == ((1000,), (1200,))
    assert fit([(1000, 9000, True)] * 50).curve.success == (0.0,)


def test_the_law_without_a_ceiling_is_the_routers():
    budgets = np.array([1500.0, 4000.0, 9000.0])
    expected = [1 - Laws().failure(-np.log(0.97), 8, budget) for budget in budgets]
    assert Law(1.0, 0.03, 8, 20).success(budgets) == pytest.approx(expected)


def test_the_laws_parameters_are_recovered_and_a_missing_ceiling_is_noticed():
    budgets = np.arange(2000.0, 14_001, 1000)
    points = Points(budgets, 0.8 * nbinom.cdf(budgets / 20 - 8, 8, 0.03), np.full(13, 200.0))
    law = fit_law(points, 20, ceiling=True)
    assert (law.ceiling, law.capability, law.skills) == pytest.approx((0.8, 0.03, 8), rel=0.01)
    assert law.fits(points, same_runs=False)
    assert not fit_law(points, 20, ceiling=False).fits(points, same_runs=False)


def test_the_law_is_not_followed_where_it_fits_badly():
    rates = {1000: 40, 2000: 40, 3000: 40, 4000: 40, 8000: 40, 16_000: 90, 32_000: 90}
    result = fit([(b, b, i % 100 < right) for b, right in rates.items() for i in range(500)])
    assert not result.follows_law
    assert result.curve.success_at(15_999) == pytest.approx(wilson(200, 500), abs=1e-4)


@pytest.mark.parametrize("shape", ["uncapped", "same runs", "own budgets"])
def test_promises_are_rarely_above_a_known_truth_and_not_far_below(shape):
    random = np.random.default_rng(2)
    best = []
    for _ in range(60):
        runs = law_runs(random, 200, 0.85)
        if shape == "own budgets":
            rows = [cuts([run], [random.integers(1000, 30_000)])[0] for run in runs]
        else:
            rows = cuts(runs, [INF] if shape == "uncapped" else [2000, 4000, 6000, 8000, 16_000, INF])
        best.append(fit(rows).curve.success[-1])
    # At a true rate of one in ten, over 12 of 60 has a chance below 1 %.
    assert np.sum(np.array(best) > 0.85) <= 12
    assert np.median(best) > 0.78


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([1, 7, 500, 4000, 5 * 10**11, INF]) | st.integers(1, 50_000),
            st.integers(0, 60_000) | st.sampled_from([0, 5 * 10**11]),
            st.booleans(),
            st.sampled_from([1, 1, 15]),
        ),
        min_size=1,
        max_size=25,
    )
)
def test_any_log_gives_a_curve_that_the_site_file_takes(groups):
    rows = [row[:3] for row in groups for _ in range(row[3])]
    curve = fit(rows).curve
    CurveTable(model="m", **{key: getattr(curve, key) for key in curve.__struct_fields__})
    assert curve.success[-1] <= 0.1 ** (1 / len(rows))
    assert curve.success[-1] == 0 or any(right for *_, right in rows)
