import numpy as np
import pytest

from thinkwatt.energy.ledger import Ledger, LedgerSettings
from thinkwatt.energy.load import Booking
from thinkwatt.energy.profile import Run
from thinkwatt.energy.readings import Reading
from thinkwatt.lab.paper.experiment import run_experiment
from thinkwatt.lab.paper.monte_carlo import Trial, deficits_j, draw_trial, estimate_deficit
from thinkwatt.lab.paper.workload import Workload, route_workload
from thinkwatt.lab.paper_tasks import PAPER_TASKS
from thinkwatt.routing.catalog import paper_catalog
from thinkwatt.routing.router import Router

WORKLOAD = route_workload()


def ledger_deficits_j(trial, error, lumped):
    """The service's own ledger after each slot, fed the trial one task and one reading at a time."""
    router, ledger = Router(paper_catalog()), Ledger.new(LedgerSettings())
    tasks, found_j = enumerate(zip(trial.kinds, trial.luck, strict=True), start=1), []
    for slot, (harvest_j, arrivals) in enumerate(zip(trial.harvest_j.tolist(), trial.arrivals, strict=True)):
        for _ in range(arrivals):
            serial, (kind, luck) = next(tasks)
            option = router.feasible(PAPER_TASKS[kind])[-1 if luck < error else 0]
            run = Run(option.energy_j, 1.0 if lumped else option.thinking_time_s)
            ledger.book(Booking(serial, float(slot), run))
        ledger.read(Reading("pv", slot + 1.0, "energy_j", harvest_j, 1.0), slot + 1.0)
        ledger.advance(slot + 1.0)
        assert ledger.settled_until == slot + 1
        found_j.append(ledger.totals.deficit_j)
    return np.array(found_j)


def exact_walk_means_j(error, slots):
    """Spitzer's E[max S] = Σ E[S_k⁺]/k, with each E|S_k| taken from the step's characteristic function."""
    t = np.geomspace(1e-9, 1e3, 6000)
    least, mistaken = (np.exp(1j * np.outer(t, each)) for each in (WORKLOAD.least_j, WORKLOAD.mistaken_j))
    supply_w = np.mean(WORKLOAD.least_j)
    consumed = ((1 - error) * least + error * mistaken).mean(axis=1) - 1
    log_step = consumed - supply_w**2 / 4e5 * np.log(1 + 1j * t * 4e5 / supply_w)
    k = np.arange(1, slots + 1)
    absolute_j = 2 / np.pi * np.trapezoid(-np.expm1(np.outer(k, log_step)).real / t, np.log(t))
    return np.cumsum((absolute_j + k * error * (np.mean(WORKLOAD.mistaken_j) - supply_w)) / (2 * k))


def test_a_trial_worked_by_hand():
    harvest_j, arrivals = np.array([5.0, 0, 50, 0]), np.array([0, 2, 0, 1])
    trial = Trial(harvest_j, arrivals, kinds=np.array([0, 1, 1]), luck=np.array([0.9, 0.1, 0.1]))
    found_j = deficits_j(trial, Workload((10.0, 30.0), (20.0, 60.0)), [0, 0.5], np.array([1, 3, 4]))
    assert found_j.tolist() == [[0, 35, 35], [0, 65, 75]]


@pytest.mark.parametrize("seed", range(3))
def test_the_vectorised_trial_equals_the_cores_ledger(seed):
    trial, errors = draw_trial(np.random.default_rng(seed), WORKLOAD, 600), [0, 0.2, 1]
    expected_j = np.array([ledger_deficits_j(trial, error, lumped=True) for error in errors])
    assert expected_j[:, -1].min() > 0
    for horizons in (np.arange(1, 601), np.array([7, 100, 600])):
        found_j = deficits_j(trial, WORKLOAD, errors, horizons)
        np.testing.assert_allclose(found_j, expected_j[:, horizons - 1], rtol=0, atol=1e-6)


def test_lumping_is_pessimistic_against_a_ledger_that_spreads_each_run():
    trial = draw_trial(np.random.default_rng(0), WORKLOAD, 600)
    (lumped_j,) = deficits_j(trial, WORKLOAD, [1], np.arange(1, 601))
    spread_j = ledger_deficits_j(trial, 1, lumped=False)
    assert (spread_j <= lumped_j + 1e-6).all()
    assert 0 < spread_j[-1] < lumped_j[-1]


def test_the_running_moments_are_those_of_the_trials():
    rng, horizons = np.random.default_rng(5), np.array([20, 50])
    each_j = np.array(
        [deficits_j(draw_trial(rng, WORKLOAD, 50), WORKLOAD, [0.1], horizons) for _ in range(9)]
    )
    found = estimate_deficit(WORKLOAD, [0.1], horizons, trials=9, seed=5)
    np.testing.assert_allclose(found.mean_j, each_j.mean(axis=0))
    np.testing.assert_allclose(found.standard_error_j, each_j.std(axis=0, ddof=1) / 3)


def test_the_papers_run_lies_within_three_standard_errors_of_the_closed_form():
    experiment = run_experiment()
    assert experiment.series[0].closed_form_j[-1] == pytest.approx((7.96e5 * 2e4 / np.pi) ** 0.5, rel=1e-4)
    for series in experiment.series:
        assert (abs(series.mean_j - series.closed_form_j) <= 3 * series.standard_error_j).all()


def test_short_horizons_follow_the_exact_walk_and_fall_short_of_brownian_motion():
    errors, horizons = [0, 0.2], np.array([1, 10, 100])
    found = estimate_deficit(WORKLOAD, errors, horizons, trials=6000, seed=0)
    for error, mean_j, error_j in zip(errors, found.mean_j, found.standard_error_j, strict=True):
        assert (abs(mean_j - exact_walk_means_j(error, 100)[horizons - 1]) <= 3 * error_j).all()
        brownian_j = np.array([WORKLOAD.battery(error).mean_j(float(each)) for each in horizons])
        assert (brownian_j - mean_j > 3 * error_j).all()


def test_the_reported_offset_is_that_of_the_exact_walk():
    for error in (0, 0.2):
        exact_offset_j = WORKLOAD.battery(error).mean_j(400) - exact_walk_means_j(error, 400)[-1]
        assert WORKLOAD.walk_offset_j() == pytest.approx(exact_offset_j, rel=0.05)
