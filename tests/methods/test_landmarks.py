"""Estimates through landmarks and slices, against the exact values."""

import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import icudo_rs as ic
from icudo_rs import stats
from icudo_rs._base.runtime import Runtime
from icudo_rs._methods.landmarks import row_sums
from icudo_rs._methods.landmarks.features import sum_outer_products
from icudo_rs._methods.landmarks.pivots import LandmarkPool, PivotedCholesky
from icudo_rs._methods.landmarks.probes import ProbeSample
from icudo_rs._methods.slicing import SlicingShortcut
from icudo_rs._methods.tiles.pair_kernel import make_pair_kernel
from tests import reference_distances as reference_impl

N = 4000
X, Y = np.random.default_rng(0).normal(size=(2, N, 2))
WEIGHTS = np.random.default_rng(1).lognormal(size=(2, N))
COUNTS = np.random.default_rng(2).integers(1, 4, (2, N))
CLUSTERS = np.arange(N) // 10
MMD, HSIC = partial(stats.mmd_squared, bandwidth=2), partial(stats.hsic, bandwidth=2)


def make_categorical_frame(x):
    return pd.DataFrame({"a": x[:, 0], "b": np.where(x[:, 1] > 0, "up", "down")})


CASES = {
    "mmd": partial(MMD, X, Y),
    "unequal mmd": partial(MMD, X[:500], np.r_[Y, -X[500:]]),
    "weighted mmd": partial(MMD, X, Y, weights=(WEIGHTS[0], None)),
    "counted mmd": partial(MMD, X, Y, counts=tuple(COUNTS)),
    "far float32 mmd": partial(MMD, np.float32(X + 1000), np.float32(Y + 1000), kernel="imq"),
    "tiny mmd": partial(stats.mmd_squared, X * 1e-60, Y * 1e-60),
    "polynomial mmd": partial(stats.mmd_squared, X, Y, kernel="polynomial"),
    "hsic": partial(HSIC, X, Y[:, 0]),
    "counted hsic": partial(HSIC, X, Y, counts=COUNTS[0]),
    "categorical mmd": partial(
        stats.mmd_squared, *map(make_categorical_frame, (X, Y)), scale="standard"
    ),
    "categorical dcov": partial(
        stats.distance_covariance_squared, make_categorical_frame(X), Y[:, 0], scale="rank"
    ),
    "ksd": partial(stats.ksd_squared, X, -X),
    "tiny weighted ksd": partial(
        stats.ksd_squared, X * 1e-20, X * -1e20, kernel="gaussian", weights=WEIGHTS[0]
    ),
    "dcov": partial(stats.distance_covariance_squared, X * 1e20, Y),
    "energy": partial(stats.energy_distance, X, Y),
    "weighted energy": partial(stats.energy_distance, X, Y, weights=tuple(WEIGHTS)),
}


def run_with_budget(compute, limit, **options):
    with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
        result = compute(max_evaluations=limit, **options)
    assert result.evaluations <= limit
    return result


def fit_pivots(kernel, rank):
    pool = LandmarkPool(np.arange(kernel.row_count), kernel.row_count)
    pivots = PivotedCholesky(kernel, pool, 0, np.random.default_rng(0), Runtime(2, False))
    pivots.grow(rank)
    return pivots


def test_features_match_numpy(simd_level):
    x, runtime = X[:333], Runtime(2, False)
    features = fit_pivots(make_pair_kernel("gaussian", [x], 0.5), 29).build_features()
    gram = reference_impl.compute_gram_matrix("gaussian", x[features.landmarks], x, 0.5)
    factor = np.linalg.cholesky(gram[:, features.landmarks])
    expected = np.linalg.solve(factor, gram - gram.mean(axis=1, keepdims=True))
    lengths = np.square(expected).sum(axis=0)
    actual = features.compute_row_features(1, runtime)
    np.testing.assert_allclose(actual, [expected[0], lengths - expected[0] ** 2], atol=1e-10)
    sums = features.sum_segments(np.arange(333)[::-1].copy(), np.array([0, 33, 33, 333]), runtime)
    np.testing.assert_allclose(sums[:2], [expected[:, 300:].sum(axis=1), [0] * 29], atol=1e-10)
    bins = np.vstack([expected, np.ones(333), lengths]).reshape(31, 3, 111)
    actual = sum_outer_products(features, features, np.arange(333), runtime, bins=3)
    np.testing.assert_allclose(actual, np.einsum("iat,jbt->abij", bins, bins), atol=1e-9)


def test_landmark_count_stops_at_kernel_rank():
    assert fit_pivots(make_pair_kernel("polynomial", [X[:200]]), 64).rank == 10
    assert (
        fit_pivots(make_pair_kernel("gaussian", [np.arange(200.0)[:, None] % 7], 1), 64).rank == 7
    )


def test_probe_totals_are_unbiased_with_calibrated_variance():
    rng, draws = np.random.default_rng(3), 300
    bounds = rng.lognormal(0, 2, 3000)
    errors = bounds * rng.uniform(-0.5, 1, 3000)
    actual = []
    for _ in range(draws):
        probes = ProbeSample(bounds, rng)
        probes.draw(128), probes.draw(200)
        assert len(set(probes.rows)) == len(probes.rows) <= 200
        totals = probes.estimate_totals(errors[probes.rows][None])
        actual.append((totals.values.item() - errors.sum(), totals.covariance.item()))
    deviations, variances = np.array(actual).T
    assert abs(deviations.mean()) < 4 * np.sqrt(variances.mean() / draws)
    assert abs(np.log(np.mean(deviations**2) / variances.mean())) < 4 * np.sqrt(2 / draws)


@pytest.mark.parametrize("name", CASES)
def test_degenerate_statistics_converge_on_the_exact_result(name):
    compute = partial(CASES[name], influence=name not in ("mmd", "counted mmd", "counted hsic"))
    exact = compute(efficiency=1)
    actual = run_with_budget(compute, exact.evaluations - 1, rng=0, efficiency=0.98)
    assert actual.design.startswith("slices" if "energy" in name else "landmarks")
    assert actual.converged and actual.degenerate == exact.degenerate
    assert abs(actual.statistic - exact.statistic) < 4 * actual.design_error
    # The second-order term, which may be the larger, comes from 1,024 rows.
    assert actual.sampling_error == pytest.approx(exact.sampling_error, rel=0.1)
    if exact.influence is not None:
        estimated, expected = (np.hstack(result.influence) for result in (actual, exact))
        # Slices leave twice the design variance in the influence, which is 4% here.
        assert (
            np.square(estimated - expected).sum()
            < (0.08 if "energy" in name else 0.02) * np.square(expected).sum()
        )
        assert abs(estimated.sum()) < 1e-9 * np.abs(estimated).sum()


def test_landmarks_exclude_pairs_within_a_cluster():
    effects = np.random.default_rng(4).normal(size=(2, N // 10, 2))[:, CLUSTERS]
    compute = partial(MMD, X + effects[0], Y + effects[1], clusters=(CLUSTERS, CLUSTERS + N))
    exact, biased = compute(efficiency=1), compute(clusters=None)
    actual = run_with_budget(compute, biased.evaluations - 1, rng=0, efficiency=0.999)
    assert actual.design.startswith("landmarks")
    assert abs(actual.statistic - exact.statistic) < 4 * actual.design_error
    assert abs(biased.statistic - exact.statistic) > 8 * actual.design_error


@pytest.mark.parametrize("name", ["mmd", "weighted mmd", "counted hsic", "dcov", "ksd"])
def test_probing_all_rows_gives_exact_value(name, monkeypatch):
    monkeypatch.setattr(
        ProbeSample, "draw", lambda self, _, draw=ProbeSample.draw: draw(self, 2 * N)
    )
    exact = CASES[name](efficiency=1)
    actual = CASES[name](max_evaluations=exact.evaluations - 1, rng=0)
    assert actual.design.startswith("landmarks")
    assert abs(actual.statistic - exact.statistic) < 1e-8 * exact.sampling_error


@pytest.mark.parametrize("function", [MMD, HSIC])
def test_estimate_includes_rows_far_from_all_landmarks(function):
    x, y = X.copy(), Y.copy()
    x[:3], y[:3] = 50, 50 * (function is HSIC)
    exact, draws = function(x, y), 12
    results = [
        run_with_budget(partial(function, x, y), 7 * 10**6, rng=seed) for seed in range(draws)
    ]
    assert all(result.design.startswith("landmarks") for result in results)
    scores = [(result.statistic - exact.statistic) / result.design_error for result in results]
    # The sum of their squares is about χ², and passes this once in 10,000 times.
    assert np.square(scores).sum() < 39.2


def test_errors_are_calibrated_with_truncated_bounds(monkeypatch):
    monkeypatch.setattr(row_sums, "_MIN_ROWS_TO_TRUNCATE", N)
    monkeypatch.setattr(row_sums, "_MIN_BOUND_RANK", 4)
    x = X.copy()
    x[:3], x[3:9] = 50, 100 * X[3:9]
    exact, draws = MMD(x, Y), 12
    results = [run_with_budget(partial(MMD, x, Y), 7 * 10**6, rng=seed) for seed in range(draws)]
    assert all(result.design.startswith("landmarks") for result in results)
    scores = [(result.statistic - exact.statistic) / result.design_error for result in results]
    assert np.square(scores).sum() < 39.2
    for result in results:
        assert result.sampling_error == pytest.approx(exact.sampling_error, rel=0.1)


def test_slicing_design_error_is_standard_error_of_frames(monkeypatch):
    frames = []

    def add_frame(self, add=SlicingShortcut._add_frame):
        add(self)
        frames[:] = self._means

    monkeypatch.setattr(SlicingShortcut, "_add_frame", add_frame)
    actual = run_with_budget(CASES["energy"], 30 * 10**6, rng=0)
    assert actual.design_error == pytest.approx(np.std(frames, ddof=1) / np.sqrt(len(frames)))


def test_an_outlier_does_not_inflate_the_sampling_error():
    compute = partial(stats.mmd_squared, np.r_[X, [[30, 30]]], Y, kernel="polynomial")
    expected = compute(efficiency=1).sampling_error
    # One draw in eight has the outlier among its rows.
    for seed in range(16):
        actual = run_with_budget(compute, 30 * 10**6, rng=seed)
        assert actual.sampling_error == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize("name", ["weighted mmd", "hsic", "energy"])
def test_results_are_bit_identical_across_worker_counts(name):
    limit = (7 if name == "hsic" else 30) * 10**6
    one, three, other = (
        run_with_budget(CASES[name], limit, rng=seed, workers=workers)
        for seed, workers in [(0, 1), (0, 3), (1, 1)]
    )
    assert one == three != other and not one.design.startswith("blocks")


def test_blocks_are_chosen_when_cheaper_than_landmarks():
    assert run_with_budget(partial(MMD, X, Y + 1), 7 * 10**6, rng=0).design.startswith("blocks")
    narrow = partial(stats.mmd_squared, X, Y, bandwidth=0.01)
    assert run_with_budget(narrow, 7 * 10**6, rng=0).design.startswith("blocks")


def test_peak_memory_is_below_rows_times_rank():
    x, y = np.random.default_rng(4).normal(size=(2, 100_000, 4))
    tracemalloc.start()
    try:
        result = stats.mmd_squared(x, y, rng=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.converged and result.design.startswith("landmarks")
    assert peak < 25 * 8 * 200_000 and result.evaluations < 500 * 200_000
