"""Intervals of nonlinear functions, and of paired differences that rest on few rows."""

import math
import pickle

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import icudo_rs as ic
from icudo_rs import stats

X, NOISE = np.random.default_rng(0).normal(size=(2, 20))


def compute_sine(values):
    return np.sin(np.pi * values[0] / 2)


def compute_concordance(a, b):
    return np.sign(a - b).prod(axis=1)


def compute_mean(values, **options):
    return ic.ustat(lambda a: a, values, efficiency=1, **options)


def draw_slices(rng, shifts):
    labels = np.arange(200) < 60
    aucs = [stats.roc_auc(labels, shift * labels + rng.normal(size=200)) for shift in shifts]
    return ic.joint(*aucs, paired=False)


@pytest.mark.parametrize("noise", [0.0, 0.1, 0.3, 1.0])
def test_monotone_function_maps_the_interval(noise):
    y = X + noise * NOISE
    tau = stats.kendall_tau(X, y)
    for level in 0.8, 0.95, 0.99:
        expected = np.sin(np.pi * np.array(tau.confidence_interval(level)) / 2)
        assert_allclose(tau.combine(compute_sine).confidence_interval(level), expected, 1e-6)
    actual = ic.ustat(compute_concordance, np.c_[X, y], combine=compute_sine, efficiency=1)
    low, high = actual.confidence_interval()
    assert -1 <= low <= actual.statistic <= high <= 1


def test_elementwise_function_maps_each_interval():
    both = ic.joint(stats.gini_coefficient(X**2), stats.kendall_tau(X, X + NOISE), paired=False)
    assert_allclose(both.combine(np.exp).confidence_interval(), np.exp(both.confidence_interval()))


@pytest.mark.parametrize("function", [np.abs, np.square])
def test_even_function_reaches_zero(function):
    mean = compute_mean(X - X.mean() + 0.1)
    low, high = mean.combine(function).confidence_interval()
    assert low == 0
    assert high == pytest.approx(function(mean.confidence_interval().high))


def test_poles_and_domain_limits():
    mean = compute_mean(X - X.mean() + 0.1)
    high = mean.confidence_interval().high
    assert_allclose(np.ravel(mean.combine(np.sqrt).confidence_interval()), [0, high**0.5])
    logarithm = mean.combine(lambda v: math.log(v[0]))
    assert_allclose(logarithm.confidence_interval(), [-math.inf, math.log(high)])
    assert mean.combine(lambda v: 1 / v[0]).confidence_interval() == (-math.inf, math.inf)


def test_ratio_has_fiellers_interval():
    # Rows that are symmetric about their mean have no skew.
    table = np.c_[np.r_[X, -X] + 1, np.r_[NOISE, -NOISE] + 0.5]
    means, matrix = table.mean(axis=0), np.cov(table.T) / len(table)
    for actual in (
        compute_mean(table).combine(lambda v: v[0] / v[1]),
        compute_mean(table, combine=lambda v: v[0] / v[1]),
    ):
        freedom = actual.test().parameters["degrees_of_freedom"]
        form = np.outer(means, means) - scipy.stats.t.ppf(0.975, freedom) ** 2 * matrix
        expected = np.sort(np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]]))
        assert_allclose(actual.confidence_interval(), expected, 0.01)


@pytest.mark.parametrize("function", [np.ptp, np.max, np.std, lambda v: v[0] / v[1], compute_sine])
def test_pvalue_agrees_with_interval_after_pickling(function):
    joined = draw_slices(np.random.default_rng(1), [0.2, 1, 1.1, 2.5])
    estimate = pickle.loads(pickle.dumps(joined.combine(function)))
    for level in 0.3, 0.77, 0.95, 0.9973:
        for end in estimate.confidence_interval(level):
            assert estimate.test(end).pvalue == pytest.approx(1 - level)


def test_range_of_equal_aucs_includes_zero():
    rng, trial_count = np.random.default_rng(2), 20
    lows = [
        draw_slices(rng, [1] * 8).combine(np.ptp).confidence_interval().low
        for _ in range(trial_count)
    ]
    assert min(lows) == 0
    assert np.count_nonzero(lows) <= scipy.stats.binom.ppf(0.99, trial_count, 0.05)
    assert draw_slices(rng, [0, 2] * 4).combine(np.ptp).confidence_interval().low > 0.2


def test_sampled_function_keeps_to_its_range():
    x = np.random.default_rng(3).normal(size=5000)
    options = {"combine": lambda v: (v[0] - v[1]) ** 2, "rng": 0, "atol": 1e-3, "design": "random"}
    actual = ic.ustat(lambda a, b: abs(a - b), np.c_[x, x[::-1]], **options)
    assert actual.design_error > 0
    assert actual.confidence_interval().low == 0
    assert actual.confidence_interval(0.999, target="complete").low == 0


def test_rare_disagreement_is_covered():
    rng, trial_count, covered = np.random.default_rng(4), 200, 0
    labels = np.arange(515) < 15
    expected = 0.1 * (scipy.stats.norm.cdf(1.5 / math.sqrt(2)) - 0.5)
    for _ in range(trial_count):
        noise, is_detected = rng.normal(size=515), rng.random(515) > 0.1
        both = noise + 1.5 * labels, noise + 1.5 * labels * is_detected
        aucs = (stats.roc_auc(labels, scores, influence=True) for scores in both)
        low, high = ic.compare(*aucs, paired=True).confidence_interval()
        covered += low <= expected <= high
    assert covered >= scipy.stats.binom.ppf(0.01, trial_count, 0.95)


def test_widespread_disagreement_keeps_delongs_interval():
    noise, labels = np.random.default_rng(5).normal(size=(2, 200)), np.arange(200) < 80
    both = labels + noise[0], labels + noise[0] + 0.2 * noise[1]
    actual = ic.compare(*(stats.roc_auc(labels, s, influence=True) for s in both), paired=True)
    assert_allclose(actual.confidence_interval(), actual.confidence_interval(method="wald"), 1e-3)
