"""Definitions on tied data, against known values, brute force and the `survival` package."""

import math

import numpy as np
import pytest
import survival
from numpy.testing import assert_allclose

import icudo_rs as ic
from icudo_rs import stats
from tests import reference_kernels as reference_impl


def compute_uno(time, event, risk, **options):
    return stats.concordance_index(time, event=event, risk=risk, ipcw=True, **options)


def draw_yearly_subjects(rng, row_count):
    """Return times, events and risks, and the event times without censoring."""
    risk = rng.normal(size=row_count).round(1)
    event_time = np.ceil(rng.exponential(4 * np.exp(-risk)))
    censoring_time = rng.integers(1, 8, row_count)
    return np.minimum(event_time, censoring_time), event_time <= censoring_time, risk, event_time


@pytest.mark.parametrize(
    ("time", "event", "risk", "expected"),
    [
        (
            [1, 1, 2, 2, 2, 2, 3, 3],
            [1, 0, 1, 0, 0, 0, 0, 0],
            [9, 1, 0, 2, 3, 4, 5, 6],
            0.5070422535,
        ),
        ([1, 2, 3, 4, 5, 5, 5], [1, 0, 1, 1, 1, 0, 0], [7, 3, 5, 6, 1, 2, 0], 0.8481012658),
    ],
)
def test_uno_known_values(time, event, risk, expected):
    assert compute_uno(time, event, risk).statistic == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("tau", [None, 4.5])
@pytest.mark.parametrize("option", [None, "weights", "counts"])
def test_uno_matches_survival(option, tau):
    rng = np.random.default_rng(0)
    time, event, risk, _ = draw_yearly_subjects(rng, 200)
    weights = {"weights": rng.lognormal(size=200), "counts": rng.integers(1, 4, 200)}.get(option)
    columns = {"time": time.tolist(), "event": event.astype(int).tolist(), "risk": risk.tolist()}
    expected = survival.concordance(
        "Surv(time, event) ~ risk",
        columns,
        reverse=True,
        weights=option and weights.tolist(),
        timewt="n/G2",
        ymax=tau,
    )
    actual = compute_uno(time, event, risk, tau=tau, **({option: weights} if option else {}))
    assert actual.statistic == pytest.approx(expected.concordance, rel=1e-12)


def test_uno_interval_covers_the_uncensored_index_with_yearly_times():
    rng, trial_count = np.random.default_rng(0), 400
    *_, risk, event_time = draw_yearly_subjects(rng, 200_000)
    expected = stats.concordance_index(event_time, event=event_time < 6, risk=risk).statistic
    samples = (draw_yearly_subjects(rng, 500)[:3] for _ in range(trial_count))
    low, high = np.transpose([compute_uno(*s, tau=6).confidence_interval() for s in samples])
    coverage = np.mean((low <= expected) & (expected <= high))
    assert abs(coverage - 0.95) < 3 * math.sqrt(0.95 * 0.05 / trial_count)


def test_vus_known_values():
    assert stats.vus([1, 1], [1, 1], [1, 1]).statistic == pytest.approx(1 / 6)
    assert stats.vus([0, 1], [1, 2], [2, 3]).statistic == 0.75


@pytest.mark.parametrize("group_count", [2, 7, 32])
@pytest.mark.parametrize("influence", [False, True])
def test_vus_of_identical_groups_is_the_chance_level(group_count, influence):
    scores = np.random.default_rng(0).integers(40_000, size=30_000 if group_count == 7 else 9) // 2
    actual = stats.vus(*[scores] * group_count, influence=influence).statistic
    assert_allclose(actual, 1 / math.factorial(group_count), rtol=1e-12)


@pytest.mark.parametrize("group_count", [2, 4, 5])
def test_vus_value_and_influence_match_brute_force(group_count):
    rng = np.random.default_rng(group_count)
    groups = [rng.integers(3, size=5) + index // 2 for index in range(group_count)]
    weights = [row / row.sum() for row in rng.lognormal(size=(group_count, 5))]
    values = reference_impl.compute_order_probability(*np.ix_(*groups))
    tuple_weights = math.prod(np.ix_(*weights))
    expected = (tuple_weights * values).sum()
    actual = stats.vus(*groups, weights=tuple(weights), influence=True)
    assert_allclose(actual.statistic, expected, rtol=1e-12)
    for index, influence in enumerate(actual.influence):
        terms = np.moveaxis(tuple_weights * (values - expected), index, 0)
        assert_allclose(influence, terms.reshape(5, -1).sum(axis=1), atol=1e-14)
    assert_allclose(stats.vus(*groups).statistic, values.mean(), rtol=1e-12)


def test_sampled_vus_matches_the_exact_value():
    groups = np.random.default_rng(0).integers(3, size=(4, 300)) + np.c_[[0, 0, 1, 1]]
    sampled, exact = stats.vus(*groups, design="net", rng=0), stats.vus(*groups)
    assert abs(sampled.statistic - exact.statistic) < 5 * sampled.design_error


def test_vus_of_two_groups_is_the_auc():
    labels, scores = np.random.default_rng(0).random((2, 200)) < 0.1
    actual, expected = stats.vus(scores[~labels], scores[labels]), stats.roc_auc(labels, scores)
    assert_allclose(actual.confidence_interval(), expected.confidence_interval())


def test_lehmann_kernel_matches_the_two_sample_test():
    x, y = np.random.default_rng(0).poisson(1, (2, 200))
    expected = stats.two_sample_test(x, y, statistic="lehmann", n_resamples=9, rng=0).statistic
    exact = ic.ustat(ic.kernels.lehmann(), x, y)
    assert exact.statistic == pytest.approx(expected, rel=1e-12)
    assert abs(exact.statistic - 2 / 3) < 4 * exact.standard_error
    sampled = ic.ustat(ic.kernels.lehmann(), x, y, design="random", atol=0.003, rng=0)
    assert abs(sampled.statistic - expected) < 5 * sampled.design_error
