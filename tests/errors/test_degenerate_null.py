"""`Estimate.test` and the interval near the value at which a statistic is degenerate."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import icudo_rs as ic
from calibration import population
from calibration.intervals import compute_margin
from icudo_rs import stats
from icudo_rs._errors.pivot import DegenerateLimit


def estimate_mmd(rng, shift):
    x, y = rng.normal(size=(2, 100, 3))
    y[:, 0] += shift
    return stats.mmd_squared(x, y, workers=1)


def test_mmd_test_has_power_and_holds_its_level():
    rng, trials, min_power = np.random.default_rng(0), 300, 0.8 * 0.73
    level, power = (
        np.mean([estimate_mmd(rng, shift).test().pvalue < 0.05 for _ in range(trials)])
        for shift in (0, 0.45)
    )
    assert level <= 0.05 + compute_margin(0.05, trials)
    assert power >= min_power - compute_margin(min_power, trials)


@pytest.mark.parametrize("shift", [0.3, 0.6, 1.5])
@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_the_ends_of_the_interval_have_its_pvalue(shift, level):
    result = estimate_mmd(np.random.default_rng(1), shift)
    low, high = result.confidence_interval(level)
    assert_allclose([result.test(low).pvalue, result.test(high).pvalue], 1 - level, rtol=1e-7)
    mirrored = result.combine(lambda values: 1 - 2 * values[0])
    assert_allclose(mirrored.confidence_interval(level), [1 - 2 * high, 1 - 2 * low], rtol=1e-6)


@pytest.mark.parametrize("noncentrality", [0.0, 0.5, 9.0])
def test_one_eigenvalue_gives_the_noncentral_chi_square_tail(noncentrality):
    """U = X − 1 for a noncentral χ²₁ variable X, so Var U = 2 + 4θ."""
    observed = 30.0
    error = np.sqrt(2 + 4 * (observed - 1))
    limit = DegenerateLimit((observed - 1) / error, 2 / error**2, np.inf)
    actual = limit.compute_pvalue((observed - 1 - noncentrality) / error, two_sided=False)
    assert actual == pytest.approx(scipy.stats.ncx2.sf(observed, 1, noncentrality), rel=1e-6)


def test_one_sided_tests_at_the_null():
    result = estimate_mmd(np.random.default_rng(1), 0.6)
    assert result.test(alternative="greater").pvalue == pytest.approx(result.test().pvalue)
    assert result.test(alternative="less").pvalue > 0.9


@pytest.mark.parametrize("sign", [1, -1])
def test_degenerate_python_kernel_extends_the_side_of_its_eigenvalue(sign):
    x = np.random.default_rng(2).normal(size=100)
    result = ic.ustat(lambda a, b: sign * a * b, x - x.mean() + 0.05, efficiency=1)
    margins = abs(np.subtract(result.confidence_interval(), result.statistic))[::sign]
    assert margins[1] > 1.5 * margins[0]


def test_perfect_distance_correlation_of_few_rows_is_not_certain():
    x = np.random.default_rng(3).normal(size=30)
    low, high = stats.distance_correlation_squared(x, x).confidence_interval()
    assert 0.8 < low < 0.95 and high == 1


def test_random_problems_are_covered_and_agree_with_their_tests():
    records = population.run_batch(range(240))
    assert all(each.is_rejected == bool(each.miss) for each in records)
    assert population.compute_coverage(records) >= 0.92 - compute_margin(0.92, len(records))
