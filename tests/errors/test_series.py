"""The number of cosine coefficients in a series' error, and their degrees of freedom."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.fft import dct
from scipy.signal import lfilter

import icudo_rs as ic
from icudo_rs import stats


def draw_autoregression(rng, n, correlation):
    return lfilter([1], [1, -correlation], rng.normal(size=n + 300))[300:]


def estimate_mean(x, **options):
    return ic.ustat(lambda a: a, x, serial=True, efficiency=1, **options)


def get_dof(result):
    return result.test().parameters["degrees_of_freedom"]


def compute_cosine_error(x, cosine_count):
    return math.sqrt(np.mean(dct(x, norm="ortho")[1 : cosine_count + 1] ** 2) / len(x))


def test_higher_autocorrelation_uses_fewer_cosines():
    rng, cosine_counts = np.random.default_rng(0), []
    for correlation in (-0.5, 0, 0.5, 0.95, 1):
        x = draw_autoregression(rng, 2000, correlation)
        result = estimate_mean(x)
        cosine_counts.append(round(get_dof(result)))
        assert_allclose(result.standard_error, compute_cosine_error(x, cosine_counts[-1]))
    assert cosine_counts[:3] == [32] * 3 and 32 > cosine_counts[3] > cosine_counts[4] == 4


def test_weak_trend_uses_fewer_cosines():
    x = np.random.default_rng(7).normal(size=2000) + np.linspace(0, 1, 2000)
    assert get_dof(estimate_mean(x)) < 16


@pytest.mark.parametrize("scale", [1e-120, 1e120])
def test_cosine_count_is_scale_invariant(scale):
    x = draw_autoregression(np.random.default_rng(1), 1000, 0.95)
    assert get_dof(estimate_mean(x * scale)) == get_dof(estimate_mean(x)) < 32


@pytest.mark.parametrize("statistic", [stats.kendall_tau, stats.theil_sen])
def test_counts_repeat_the_rows_of_a_persistent_series(statistic):
    rng = np.random.default_rng(2)
    x, y, counts = np.arange(700), draw_autoregression(rng, 700, 0.9), rng.integers(0, 6, 700)
    result = statistic(x, y, counts=counts, serial=True)
    expected = statistic(x.repeat(counts), y.repeat(counts), serial=True)
    assert get_dof(result) == pytest.approx(get_dof(expected)) and get_dof(result) < 32
    assert_allclose(result.confidence_interval(), expected.confidence_interval())


def test_paired_series_use_the_smaller_cosine_count():
    rng = np.random.default_rng(3)
    x, y = draw_autoregression(rng, 2000, 0.97), draw_autoregression(rng, 2000, 0)
    persistent, white_noise = estimate_mean(x, influence=True), estimate_mean(y, influence=True)
    assert get_dof(persistent) < get_dof(white_noise)
    for result in (
        ic.compare(persistent, white_noise, paired=True),
        ic.compare(white_noise, persistent, paired=True),
    ):
        assert get_dof(result) == pytest.approx(get_dof(persistent))
        assert_allclose(
            result.standard_error, compute_cosine_error(x - y, round(get_dof(persistent)))
        )


def test_uneven_variance_leaves_fewer_degrees_of_freedom():
    x, y = np.random.default_rng(4).normal(size=(2, 3200))
    # A trend's variance goes as t² about the middle, whose square has 9 / 5 of its squared mean.
    trend = stats.theil_sen(np.arange(3200), y, serial=True)
    assert get_dof(trend) == pytest.approx(32 * 5 / 9, rel=0.01)
    assert get_dof(stats.theil_sen(x, y, serial=True)) > 31
    assert get_dof(estimate_mean(y, weights=np.full(3200, 3.0))) == pytest.approx(32)
    assert get_dof(
        estimate_mean(y, weights=np.where(np.arange(3200) < 800, 1, 1e-6))
    ) == pytest.approx(8)


PERSISTENT_CASES = {
    "trend": lambda rng: stats.theil_sen(
        np.arange(300), draw_autoregression(rng, 300, 0.9), serial=True
    ),
    "location": lambda rng: stats.hodges_lehmann(draw_autoregression(rng, 300, 0.9), serial=True),
    "recent rows weigh most": lambda rng: estimate_mean(
        draw_autoregression(rng, 1000, 0.5), weights=0.99 ** np.arange(1000, 0, -1)
    ),
}


@pytest.mark.parametrize("name", PERSISTENT_CASES)
def test_coverage_for_persistent_or_weighted_series(name):
    rng, trials = np.random.default_rng(5), 1500
    low, high = np.transpose(
        [PERSISTENT_CASES[name](rng).confidence_interval() for _ in range(trials)]
    )
    assert np.mean((low <= 0) & (high >= 0)) >= 0.93 - 3 * math.sqrt(0.93 * 0.07 / trials)
