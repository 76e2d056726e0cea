"""The pilot's sums in the core, and the size of the first net that they determine."""

import numpy as np
import pytest

import icudo_rs as ic
from icudo_rs import _core

X = np.random.default_rng(0).normal(size=200_000)


def compute_log_distance(a, b):
    return np.log1p(abs(a - b))


@pytest.mark.parametrize(("inner_count", "k"), [(1, 1), (8, 1), (3, 4), (64, 2)])
def test_anchor_summary_matches_numpy(inner_count, k, simd_level):
    rng, groups, all_groups = np.random.default_rng(inner_count), 2, 8
    values = rng.poisson(0.7, (groups, 2, 5, inner_count, k)) * rng.exponential(size=k) + 3
    weights, fractions = rng.random(values.shape[:-1]), rng.dirichlet(np.ones(5))
    flat, mean_weights = values.flatten(), weights.flatten()
    center, means, ranges, summary = _core.summarise_visit(
        flat, mean_weights, fractions, (groups, all_groups), np.full(k, 3.0)
    )
    deviations = values - center
    expected = weights * fractions[:, None] / (all_groups * 2 * inner_count)
    np.testing.assert_array_equal(flat, deviations.ravel())
    np.testing.assert_allclose(mean_weights, expected.ravel(), rtol=1e-14)
    np.testing.assert_allclose(means, (deviations * weights[..., None]).mean(axis=3).ravel(), 1e-13)
    extremes = np.stack([values.min(axis=(1, 2, 3)), values.max(axis=(1, 2, 3))], axis=-1)
    np.testing.assert_array_equal(ranges, extremes.ravel())
    table = deviations.reshape(-1, k)
    sums = [expected.ravel() @ terms for terms in (table**2, abs(table), table != 0)]
    sums.append(np.count_nonzero(table, axis=0))
    np.testing.assert_allclose(summary.reshape(k, 4).T, sums, rtol=1e-13)


def test_initial_center_is_the_weighted_median():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(400, 3))
    weights = rng.random(400)
    fractions = rng.dirichlet(np.ones(5))
    tuple_weights = (weights.reshape(-1, 5, 10) * fractions[:, None]).ravel()
    expected = np.quantile(values, 0.5, axis=0, weights=tuple_weights, method="inverted_cdf")
    center, *_ = _core.summarise_visit(values.flatten(), weights, fractions, (4, 4), None)
    np.testing.assert_array_equal(center, expected)


def test_cheap_kernel_starts_with_a_larger_net():
    cheap = ic.ustat(compute_log_distance, X, rng=0)
    expensive = ic.ustat(ic.Kernel(compute_log_distance, 2, cost=1e-6), X, rng=0)
    assert cheap.history[0].evaluations > expensive.history[0].evaluations
    # A longer net begins with the shorter one, so both end on the same tuples.
    assert cheap.evaluations == expensive.evaluations
    assert cheap.statistic == pytest.approx(expensive.statistic, rel=1e-14)


@pytest.mark.parametrize("limit", [{"max_evaluations": 10**7}, {"efficiency": 0.9}])
def test_first_round_stays_small_with_a_limit_or_lower_efficiency(limit):
    cheap = ic.ustat(compute_log_distance, X, rng=0, **limit)
    expensive = ic.ustat(ic.Kernel(compute_log_distance, 2, cost=1e-6), X, rng=0, **limit)
    assert cheap.history[0].evaluations == expensive.history[0].evaluations


def test_first_round_stays_small_for_a_degenerate_kernel():
    def multiply(a, b):
        return a * b

    x = X[:3000] - X[:3000].mean()
    cheap, expensive = (ic.ustat(ic.Kernel(multiply, 2, cost=c), x, rng=0) for c in (1e-7, 2e-7))
    assert cheap.history[0].evaluations == expensive.history[0].evaluations
