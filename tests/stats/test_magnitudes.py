"""Distance statistics of data so small or large that their powers leave the range of a float."""

import warnings
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest

import icudo_rs as ic
from icudo_rs import stats
from tests import reference_distances as reference_impl

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 2))
Y = X + RNG.normal(size=X.shape)
LIMITED = {"max_evaluations": 20_000, "rng": 0}
OPTION_SETS = [{}, {"influence": True}, LIMITED, {"design": "random", **LIMITED}]


def call_without_warnings(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
        return function(*arguments, **options)


def extract_numeric_fields(result):
    return np.array([result.statistic, result.sampling_error, result.design_error])


def compute_reference_correlation(x, y):
    return reference_impl.compute_distance_covariance(x, y) / np.sqrt(
        reference_impl.compute_distance_covariance(x, x)
        * reference_impl.compute_distance_covariance(y, y)
    )


@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize(
    "scale_factors", [(1e-170, 1e-170), (1e170, 1e170), (1e-300, 1e300), (1e-170, 1), (1, 1e100)]
)
def test_distance_correlation_is_scale_invariant(scale_factors, columns):
    x, y = X[:, :columns], Y[:, :columns]
    compute = partial(call_without_warnings, stats.distance_correlation_squared)
    assert compute(x * scale_factors[0], y * scale_factors[1]).statistic == pytest.approx(
        compute_reference_correlation(x, y), 1e-12
    )
    for options in OPTION_SETS:
        actual = compute(x * scale_factors[0], y * scale_factors[1], **options)
        np.testing.assert_allclose(
            extract_numeric_fields(actual), extract_numeric_fields(compute(x, y, **options)), 1e-8
        )


def test_outlier_does_not_determine_the_scale_factor():
    x, y = X[:, 0].copy(), Y[:, 0]
    x[0] = 100
    expected = compute_reference_correlation(x, y)
    x[0], x[1:] = 1e-5, x[1:] * 1e-120
    actual = stats.distance_correlation_squared(x, y)
    assert actual.statistic == pytest.approx(expected, 1e-10) and actual.standard_error < 0.1
    # The outlier's square overflows at every scale that suits the other rows.
    x[1:] *= 1e-50
    with pytest.raises(ValueError, match="overflow"):
        stats.distance_correlation_squared(x, y)


def test_dask_blocks_use_one_scale_factor():
    x, noise = np.random.default_rng(1).standard_t(3, (2, 4000))
    with dask.config.set({"icudo.block-size": 16_000, "scheduler": "synchronous"}):
        unscaled, tiny = (
            call_without_warnings(
                stats.distance_correlation_squared, lazy, da.from_array(x + noise, 500), rng=0
            )
            for lazy in (da.from_array(x, 500), da.from_array(x * 1e-170, 500))
        )
    assert "random blocks" in tiny.design
    assert abs(tiny.statistic - unscaled.statistic) < 4 * np.sqrt(2) * unscaled.design_error
    assert tiny.sampling_error == pytest.approx(unscaled.sampling_error, 0.1)


@pytest.mark.parametrize("options", OPTION_SETS)
@pytest.mark.parametrize("columns", [1, 2])
def test_reciprocal_scale_factors_cancel_in_distance_covariance(columns, options):
    x, y = X[:, :columns], Y[:, :columns]
    compute = partial(call_without_warnings, stats.distance_covariance_squared, **options)
    np.testing.assert_allclose(
        extract_numeric_fields(compute(x * 1e-170, y * 1e170)),
        extract_numeric_fields(compute(x, y)),
        1e-8,
    )


@pytest.mark.parametrize("scale_factor", [1e-120, 1e120])
def test_block_errors_scale_with_the_data(scale_factor):
    compute = partial(call_without_warnings, stats.energy_distance, **LIMITED)
    actual, unscaled = compute(X * scale_factor, Y * scale_factor), compute(X, Y)
    np.testing.assert_allclose(
        extract_numeric_fields(actual) / scale_factor, extract_numeric_fields(unscaled), 1e-8
    )
    assert actual.efficiency == pytest.approx(unscaled.efficiency)


@pytest.mark.parametrize(
    "call",
    [
        partial(stats.distance_covariance_squared, X * 1e-170, Y * 1e-170),
        partial(stats.distance_covariance_squared, X[:, 0] * 1e-170, Y[:, 0] * 1e-170),
        partial(stats.mean_distance, X * 1e-170, metric="sqeuclidean"),
        partial(stats.ksd_squared, X * 1e170, X * -1e-170),
        partial(stats.energy_distance, X * 1e-170, Y * 1e-170, design="random", **LIMITED),
    ],
)
def test_underflow_raises_instead_of_returning_zero(call):
    with pytest.raises(ValueError, match="rescale"):
        call()


@pytest.mark.parametrize("options", [{}, {"max_evaluations": 40_000}])
def test_pvalue_is_unchanged_when_the_statistic_underflows(options):
    x, y = np.random.default_rng(2).normal(size=(2, 600, 2))
    test = partial(stats.independence_test, statistic="dcov", rng=0, **options)
    assert test(x * 1e-170, (x / 8 + y) * 1e-170).pvalue == test(x, x / 8 + y).pvalue < 1
