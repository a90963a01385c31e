import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from benchmarks.outlook import draw
from thinkwatt.energy.drift import Drift, History

WEEK = 604_800
# Var(R) + K̄ E[E²], from the paper's appendix.
PAPER_VARIANCE = 4e5 + 3.96e5


def history_of(net_j, window_slots=WEEK):
    history = History()
    history.extend(np.asarray(net_j, dtype=float), window_slots)
    return history


@pytest.fixture(scope="module")
def paper_hours():
    """Harvest and load, a row for each of 600 hours."""
    return [each.reshape(600, 3600) for each in draw(np.random.default_rng(1), 600 * 3600)]


def test_a_week_of_the_papers_workload_gives_its_variance(paper_hours):
    supply, load = paper_hours
    drift = history_of((supply - load).ravel()).estimate(1.0)
    assert drift.observed_s == pytest.approx(WEEK, abs=256)
    assert drift.variance_j2_per_s == pytest.approx(PAPER_VARIANCE, rel=0.1)
    assert drift.regime == "critical"


def test_stated_errors_match_the_scatter_of_the_estimates(paper_hours):
    supply, load = paper_hours
    rows = [
        (each.drift_w, each.drift_error_w, each.variance_j2_per_s, each.variance_error_j2_per_s)
        for each in (history_of(hour).estimate(1.0) for hour in supply - load)
    ]
    drifts, errors, variances, variance_errors = np.transpose(rows)
    assert errors.mean() == pytest.approx(np.sqrt(PAPER_VARIANCE / 3600), rel=0.05)
    assert errors.mean() == pytest.approx(drifts.std(), rel=0.1)
    assert variances.mean() == pytest.approx(PAPER_VARIANCE, rel=0.07)
    assert variance_errors.mean() == pytest.approx(variances.std(), rel=0.1)


@pytest.mark.parametrize(("factor", "regime"), [(0.85, "deficit"), (1.0, "critical"), (1.15, "surplus")])
def test_an_hour_tells_the_regime(paper_hours, factor, regime):
    supply, load = paper_hours
    found = [history_of(hour).estimate(1.0).regime for hour in factor * supply - load]
    assert found.count(regime) >= 0.97 * len(found)


def test_correlation_widens_the_drifts_error():
    # Unit shocks that decay by 0.99 a slot have the long-run variance 1 / 0.01².
    runs = lfilter([1.0], [1.0, -0.99], np.random.default_rng(2).normal(size=(100, 20_000)))
    drifts = [history_of(run).estimate(1.0) for run in runs]
    assert np.mean([each.long_run_variance_j2_per_s for each in drifts]) == pytest.approx(1e4, rel=0.15)
    assert np.mean([each.variance_j2_per_s for each in drifts]) < 0.6e4
    assert sum(each.regime == "critical" for each in drifts) >= 96


def test_the_variance_and_its_error_hold_for_a_few_long_slots():
    runs = np.random.default_rng(3).normal(0.0, 30.0, (2000, 30))
    first = history_of(runs[0]).ladder(900.0)[0]
    assert first.batch_s == 900
    variances = [history_of(run).ladder(900.0)[0].j2_per_s for run in runs]
    assert np.mean(variances) == pytest.approx(1.0, rel=0.04)
    assert np.std(variances) == pytest.approx(np.sqrt(2 / first.freedom), rel=0.1)


@pytest.mark.parametrize(("slot_s", "least_slots"), [(0.1, 3000), (1.0, 300), (900.0, 30)])
def test_too_little_data_gives_a_mean_and_no_more(slot_s, least_slots):
    assert History().estimate(slot_s) == Drift(0.0)
    drift = history_of([5.0] * (least_slots - 1)).estimate(slot_s)
    assert (drift.regime, drift.variance_j2_per_s) == ("unknown", None)
    assert drift.drift_w == pytest.approx(5.0 / slot_s)
    assert history_of([5.0] * least_slots).estimate(slot_s).regime == "surplus"


def test_rounding_does_not_decide_the_regime():
    assert history_of([0.1 + 0.2 - 0.3] * 1000).estimate(1.0).regime == "critical"


def test_the_window_forgets_and_memory_is_bounded():
    history = history_of([-9.0] * 50_000 + [2.0] * 20_010, window_slots=20_000)
    drift = history.estimate(1.0)
    assert (drift.drift_w, drift.observed_s, drift.regime) == (2.0, 20_000, "surplus")
    assert len(history_of(np.ones(3_000_000), window_slots=1e9).blocks_j) <= 4096


@given(st.lists(st.integers(0, 40_000), max_size=8), st.sampled_from([600, 4096, 5000, 16_384, WEEK]))
def test_blocks_are_sums_of_slots_however_they_arrive(cuts, window_slots):
    net_j, history = np.random.default_rng(4).integers(-99, 99, 40_001).astype(float), History()
    for part in np.split(net_j, sorted(cuts)):
        history.extend(part, window_slots)
        history = msgspec.msgpack.decode(msgspec.msgpack.encode(history), type=History)
    size, end = history.block_slots, len(net_j) - history.open_slots
    assert history.blocks_j == net_j[:end].reshape(-1, size).sum(axis=1)[-len(history.blocks_j) :].tolist()
    assert history.open_j == net_j[end:].sum()
    assert history == history_of(net_j, window_slots)


@given(st.integers(0, 9500), st.integers(1, 9500))
def test_late_energy_lands_where_it_would_have_on_time(ago, length):
    net_j, history = np.zeros(9003), history_of(np.zeros(9003))
    history.amend(3.0 * length, ago + length, ago)
    net_j[::-1][ago : ago + length] = 3.0
    on_time = history_of(net_j)
    assert np.allclose([*history.blocks_j, history.open_j], [*on_time.blocks_j, on_time.open_j])
