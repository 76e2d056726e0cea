"""Random blocks for the distance statistics, against the exact values."""

import warnings
from functools import partial

import numpy as np
import pytest

import icudo_rs as ic
from icudo_rs import stats


def make_samples():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(601, 2))
    x = x[x[:, 0].argsort()]
    return x, rng.normal(0.8, 1, (500, 2)), x + rng.normal(size=x.shape)


X, Y, Z = make_samples()
BANDWIDTH = {"bandwidth": 1.5}
CASES = {
    "mean distance": (stats.mean_distance, (X,), {}),
    "cluster scatter": (stats.cluster_scatter, (X, X[:, 0] > 0.5), {}),
    "mmd": (stats.mmd_squared, (X, Y), BANDWIDTH),
    "unequal mmd": (stats.mmd_squared, (X, Y[:21]), BANDWIDTH),
    "degenerate mmd": (stats.mmd_squared, (X, Y - 0.8), BANDWIDTH),
    "polynomial mmd": (stats.mmd_squared, (X, Y), {"kernel": "polynomial"}),
    "energy": (stats.energy_distance, (Y[:150], X), {}),
    "hsic": (stats.hsic, (X, Z), BANDWIDTH),
    "distance correlation": (stats.distance_correlation_squared, (X, Z), {}),
    "ksd": (stats.ksd_squared, (Y, -Y), BANDWIDTH),
}


def run_quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
        return function(*arguments, **options)


# The smaller limit uses a subset of the rows, and the larger uses all.
@pytest.mark.parametrize("limit", [1000, 25_000])
@pytest.mark.parametrize("name", CASES)
def test_blocks_are_unbiased_with_calibrated_design_error(name, limit):
    function, arguments, options = CASES[name]
    exact, draws = function(*arguments, **options).statistic, 50
    results = [
        run_quietly(function, *arguments, **options, max_evaluations=limit, rng=seed, workers=1)
        for seed in range(draws)
    ]
    assert all(r.design.startswith("blocks") and r.evaluations <= limit for r in results)
    errors = np.array([r.statistic for r in results]) - exact
    reported_variance = np.mean([r.design_error**2 for r in results])
    assert abs(errors.mean()) < 4 * np.sqrt(reported_variance / draws)
    # The logarithm of a mean square of normal values has the variance 2 / draws.
    assert abs(np.log(np.mean(errors**2) / reported_variance)) < 4 * np.sqrt(2 / draws)


@pytest.mark.parametrize("name", CASES)
def test_results_are_bit_identical_across_worker_counts(name):
    function, arguments, options = CASES[name]
    one, three, other = (
        run_quietly(
            function, *arguments, **options, max_evaluations=40_000, rng=seed, workers=workers
        )
        for seed, workers in [(0, 1), (0, 3), (1, 1)]
    )
    assert one == three != other


def test_large_samples_that_differ_converge_on_few_pairs():
    n, p, width = 100_000, 3, 2.0
    x, y = np.random.default_rng(1).standard_normal((2, n, p), dtype=np.float32)
    result = stats.mmd_squared(x, y + 1, bandwidth=width, rng=0)
    assert result.converged and not result.degenerate and result.efficiency >= 0.99
    assert result.design.startswith("blocks") and result.evaluations < 1000 * n
    total_variance = width**2 + 2
    population = (
        2 * (width**2 / total_variance) ** (p / 2) * (1 - np.exp(-p / (2 * total_variance)))
    )
    assert abs(result.statistic - population) < 4 * result.standard_error


@pytest.mark.parametrize("kernel", ["gaussian", "laplace", "polynomial"])
def test_control_variate_reduces_design_error_with_many_columns(kernel, simd_level, monkeypatch):
    x, y = np.random.default_rng(6).standard_normal((2, 600, 67), dtype=np.float32)
    offset = 0 if kernel == "polynomial" else 1000
    width = {} if kernel == "polynomial" else {"bandwidth": 12}
    compute = partial(stats.mmd_squared, x + offset, y + offset + 0.1, kernel=kernel, **width)
    actual = run_quietly(compute, max_evaluations=50_000, rng=0)
    assert abs(actual.statistic - compute().statistic) < 4 * actual.design_error
    monkeypatch.setattr("icudo_rs._designs.outliers.OUTLIER_THRESHOLD", 0)
    without_control = run_quietly(compute, max_evaluations=50_000, rng=0)
    assert actual.design_error < without_control.design_error / 3
    assert actual.sampling_error == pytest.approx(without_control.sampling_error)


@pytest.mark.parametrize("outlier", [1e3, 1e200])
def test_control_variate_is_robust_to_outliers(outlier):
    x = np.r_[X, [[outlier, 0], [outlier, 1]]]
    actual = run_quietly(stats.mmd_squared, x, Y, **BANDWIDTH, max_evaluations=50_000, rng=0)
    exact = stats.mmd_squared(x, Y, **BANDWIDTH)
    assert (
        abs(actual.statistic - exact.statistic) < 4 * actual.design_error < 2 * exact.sampling_error
    )


def test_degenerate_statistic_stops_at_default_budget(monkeypatch):
    monkeypatch.setattr("icudo_rs._estimation.planner.DEFAULT_SECONDS", 0.2)
    x, y = np.random.default_rng(2).normal(size=(2, 100_000, 3))
    with pytest.warns(ic.ConvergenceWarning, match="max_evaluations.*degenerate"):
        # With wide SIMD vectors the default budget allows landmarks, unless the kernel is narrow.
        result = stats.mmd_squared(x, y, bandwidth=0.1, rng=0)
    assert result.degenerate and not result.converged and result.efficiency < 0.5
    assert abs(result.statistic) < 4 * result.standard_error
    assert "not converged" in repr(result)


def test_large_atol_needs_few_evaluations():
    x, y = np.random.default_rng(3).normal(size=(2, 100_000, 3))
    result = stats.mmd_squared(x, y, atol=0.01, rng=0)
    assert result.converged and result.design_error <= 0.01 and result.evaluations < 500_000


def test_estimate_includes_single_outlier():
    x = np.random.default_rng(4).normal(size=(100_000, 2))
    x[77] = 6e9, 8e9
    result = stats.mean_distance(x, rtol=0.01, rng=0)
    assert result.statistic == pytest.approx(2e10 / len(x), rel=0.01)


@pytest.mark.parametrize("name", [name for name in CASES if "mmd" not in name] + ["polynomial mmd"])
def test_estimate_includes_outlier_pairs(name):
    function, arguments, options = CASES[name]
    x = np.tile(arguments[0], (2, 1)) + np.random.default_rng(7).normal(
        size=(2 * len(arguments[0]), 2)
    )
    x[:3] = 99_999
    other = [np.concatenate([array, array]) for array in arguments[1:]]
    options = {"kernel": "polynomial"} if name == "hsic" else options
    compute = partial(function, x, *other, **options)
    exact = compute()
    results = [run_quietly(compute, max_evaluations=200_000, rng=seed) for seed in range(20)]
    assert all(r.design.startswith("blocks") and r.evaluations <= 200_000 for r in results)
    errors = np.array([r.statistic for r in results]) - exact.statistic
    assert np.mean(errors**2) < 3 * np.mean([r.design_error**2 for r in results])
    assert np.mean(errors**2) < exact.sampling_error**2 / 10


def test_a_fill_value_in_large_data_gives_the_exact_correlation():
    x, noise = np.random.default_rng(0).normal(size=(2, 100_000))
    y = x + noise
    x[:3] = 99_999
    exact = stats.distance_correlation_squared(x, y)
    actual = stats.distance_correlation_squared(np.c_[x, 0 * x], y, rng=0)
    assert actual.design.startswith("blocks") and actual.converged
    assert abs(actual.statistic - exact.statistic) < 4 * actual.design_error
    assert actual.sampling_error == pytest.approx(exact.sampling_error, rel=0.1)


def test_small_clusters_use_most_of_max_evaluations():
    x, labels = np.random.default_rng(8).normal(size=(4000, 2)), np.arange(4000) // 10
    actual = run_quietly(stats.cluster_scatter, x, labels, max_evaluations=9000, rng=0)
    assert 6000 < actual.evaluations <= 9000
    assert (
        abs(actual.statistic - stats.cluster_scatter(x, labels).statistic) < 4 * actual.design_error
    )


def test_narrow_kernel_has_positive_design_error():
    x, y = np.random.default_rng(5).normal(size=(2, 3000, 8))
    x[1] = x[0]
    exact = stats.mmd_squared(x, y, bandwidth=1e-3).statistic
    actual = run_quietly(stats.mmd_squared, x, y, bandwidth=1e-3, max_evaluations=10**5, rng=0)
    assert actual.statistic == 0 < exact < actual.design_error
    assert not actual.converged


def test_max_evaluations_below_one_block_raises():
    with pytest.raises(ValueError, match="max_evaluations"):
        stats.mmd_squared(X, Y, max_evaluations=10)


@pytest.mark.parametrize("dependent", [False, True])
@pytest.mark.parametrize(
    "function",
    [stats.distance_covariance_squared, stats.distance_correlation_squared, stats.energy_distance],
)
def test_the_design_error_covers_cauchy_data(function, dependent):
    rng, errors, covers = np.random.default_rng(9), [], []
    for _ in range(5):
        x, y = rng.standard_cauchy((2, 2000, 2))
        compute = partial(function, x, y + dependent * x, workers=1)
        exact = compute(efficiency=1).statistic
        results = [run_quietly(compute, max_evaluations=300_000, rng=rng) for _ in range(24)]
        assert all(r.design.startswith("blocks") for r in results)
        # One scale for each data set, since an error that moves with its estimate would hide bias.
        scale = np.sqrt(np.mean([r.design_error**2 for r in results]))
        errors += [(r.statistic - exact) / scale for r in results]
        intervals = (r.confidence_interval(target="complete") for r in results)
        covers += [low <= exact <= high for low, high in intervals]
    assert abs(np.mean(errors)) < 4 / np.sqrt(len(errors))
    assert np.mean(covers) > 0.95 - 4 * np.sqrt(0.95 * 0.05 / len(covers))
