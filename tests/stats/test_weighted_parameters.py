"""The median bandwidth and `scale` describe the weighted population."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

from icudo_rs import stats
from tests.reference_weighted import compute_pair_mean


def pool_weights(*weights):
    return np.concatenate([sample_weights / sample_weights.mean() for sample_weights in weights])


def compute_median_distance(rows, weights):
    distances = pdist(rows)
    products = np.outer(weights, weights)[np.triu_indices(len(rows), 1)]
    return np.quantile(distances, 0.5, weights=products, method="inverted_cdf")


def standardize(rows, weights):
    centered = rows - np.average(rows, axis=0, weights=weights)
    return centered / np.sqrt(np.average(centered**2, axis=0, weights=weights))


def get_bandwidth(function, *samples, **options):
    return function(*samples, **options, workers=1, rng=0).parameters["bandwidth"]


@pytest.mark.parametrize("decimals", [0, 9])
@pytest.mark.parametrize("row_count", [3, 40, 300])
def test_bandwidth_is_the_weighted_median(row_count, decimals):
    rng = np.random.default_rng(row_count)
    x, y = (3 * rng.normal(size=(size, 2)) for size in (row_count, 25))
    x, y = x.round(decimals), y.round(decimals)
    v, w = rng.lognormal(size=row_count), 1e6 * rng.lognormal(size=25)
    for weights, pooled in [((v, w), pool_weights(v, w)), ((v, None), pool_weights(v, w**0))]:
        expected = compute_median_distance(np.vstack([x, y]), pooled)
        assert get_bandwidth(stats.mmd_squared, x, y, weights=weights) == pytest.approx(expected)
    expected = compute_median_distance(x, v)
    assert get_bandwidth(stats.ksd_squared, x, -x, weights=v) == pytest.approx(expected)


def test_zero_weighted_median_falls_back_to_positive_distances():
    x = np.array([0.0, 0, 1, 5])
    assert get_bandwidth(stats.ksd_squared, x, -x, weights=[50, 50, 1, 3]) == 5


@pytest.mark.parametrize("heaviest", [1, 3000, 1e9])
def test_subsampled_bandwidth_follows_importance_weights(heaviest):
    x = np.random.default_rng(0).normal(0, 3, (2100, 3))
    weights = np.exp(-np.square(x).sum(axis=1) * (1 / 4 - 1 / 18))
    weights[0] *= heaviest
    actual = get_bandwidth(stats.ksd_squared, x, -x, weights=weights)
    # The unweighted median is twice as large. A median of 1,024 rows has an error of about 2%.
    assert actual == pytest.approx(compute_median_distance(x, weights), rel=0.06)


def test_weighted_parameters_do_not_depend_on_row_order():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(2100, 2)).round(2), rng.lognormal(size=2100)
    first, second = (
        get_bandwidth(stats.ksd_squared, x[rows], -x[rows], weights=weights[rows], scale="standard")
        for rows in (np.arange(2100), rng.permutation(2100))
    )
    assert first == second


@pytest.mark.parametrize("scale", ["standard", "rank"])
def test_scale_uses_weighted_moments_ranks_and_category_frequencies(scale):
    rng = np.random.default_rng(0)
    numbers, labels = rng.exponential(size=(50, 2)).round(1), rng.choice(list("abc"), 50)
    weights = np.exp(-2 * numbers[:, 0]) * np.where(labels == "a", 9, 1)
    frame = pd.DataFrame({"u": numbers[:, 0], "v": numbers[:, 1], "label": labels})
    if scale == "rank":
        numbers = np.einsum("ijp,j->ip", np.sign(numbers[:, None] - numbers), weights)
    numbers, differs = standardize(numbers, weights), labels[:, None] != labels
    probability = weights @ differs @ weights / weights.sum() ** 2
    squares = np.square(numbers[:, None] - numbers).sum(axis=2) + 2 * differs / probability
    actual = stats.mean_distance(frame, scale=scale, weights=weights)
    assert actual.statistic == pytest.approx(
        compute_pair_mean(np.sqrt(squares), weights), rel=1e-10
    )


def test_two_samples_are_standardized_by_their_pooled_weights():
    rng = np.random.default_rng(0)
    x, y = rng.exponential(size=(30, 2)), rng.normal(size=(50, 2))
    weights = np.exp(-x[:, 0]), 1e-4 * np.exp(y[:, 1])
    scaled = np.split(standardize(np.vstack([x, y]), pool_weights(*weights)), [30])
    actual = stats.mmd_squared(x, y, scale="standard", weights=weights)
    assert actual.statistic == pytest.approx(stats.mmd_squared(*scaled, weights=weights).statistic)
