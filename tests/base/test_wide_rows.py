"""Rows too wide to be packed into tiles give the same values as narrow rows."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import icudo_rs as ic

S = ic.stats
COLUMNS = 2**14 + 37


def embed_points(points):
    """Embed `points` isometrically in `COLUMNS` dimensions."""
    directions = np.linalg.qr(np.random.default_rng(1).normal(size=(COLUMNS, points.shape[1])))[0]
    return points @ directions.T


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "cityblock", "cosine"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_distances_match_scipy(metric, dtype, simd_level):
    points = np.random.default_rng(0).normal(size=(26, COLUMNS)).astype(dtype)
    points[5] = points[2]
    actual = S.mean_distance(points, metric=metric).statistic
    assert actual == pytest.approx(pdist(points.astype(float), metric).mean(), rel=1e-12)


def test_cosines_ignore_extreme_lengths():
    points = np.random.default_rng(0).normal(size=(4, COLUMNS))
    scaled = points * np.array([1e-250, 1, 1e250, 3])[:, None]
    actual = S.mean_distance(scaled, metric="cosine").statistic
    assert actual == pytest.approx(pdist(points, "cosine").mean(), rel=1e-12)


@pytest.mark.parametrize("statistic", [S.mmd_squared, S.hsic, S.distance_correlation_squared])
def test_statistics_depend_only_on_the_geometry(statistic, simd_level):
    x, y = np.random.default_rng(0).normal(size=(2, 29, 3))
    narrow, wide = statistic(x, y), statistic(embed_points(x), embed_points(y))
    assert wide.statistic == pytest.approx(narrow.statistic, rel=1e-9)
    assert wide.standard_error == pytest.approx(narrow.standard_error, rel=1e-9)


def test_the_stein_kernel_follows_its_formula(simd_level):
    x, scores = np.random.default_rng(0).normal(size=(2, 14, COLUMNS))
    i, j = np.triu_indices(len(x), 1)
    differences, slope = x[i] - x[j], 1 / 200**2
    squares, cross = (
        (differences**2).sum(axis=1),
        (differences * (scores[i] - scores[j])).sum(axis=1),
    )
    terms = (scores[i] * scores[j]).sum(axis=1) + slope * (cross + COLUMNS - slope * squares)
    actual = S.ksd_squared(x, scores, kernel="gaussian", bandwidth=200).statistic
    assert actual == pytest.approx((np.exp(-slope * squares / 2) * terms).mean(), rel=1e-10)


@pytest.mark.parametrize("method", ["pca", "kmeans"])
def test_partition_recovers_clusters_of_wide_rows(method):
    clusters = np.array([0, 1, 1, 0, 1, 0])
    points = np.c_[10.0 * clusters, np.random.default_rng(0).normal(size=(6, 2))]
    labels = ic.partition(embed_points(points), 2, method=method)
    assert list(labels == labels[0]) == list(clusters == 0)
