"""Textbook permutation tests, which store full matrices and permute single rows."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import pdist, squareform

Floats = NDArray[np.float64]


def _compute_kernel_matrix(points: Floats, gaussian: bool) -> Floats:
    """Return Gaussian kernel values or negated distances, with zeros on the diagonal."""
    distances = pdist(points.reshape(len(points), -1))
    return squareform(
        np.exp(-0.5 * (distances / np.median(distances)) ** 2) if gaussian else -distances
    )


def _draw_permutations(n: int, resamples: int, rng: np.random.Generator) -> NDArray[np.int64]:
    """Return the identity, followed by `resamples` random permutations."""
    return np.vstack([np.arange(n), rng.permuted(np.tile(np.arange(n), (resamples, 1)), axis=1)])


def _compute_pvalue(values: Floats) -> float:
    return float(np.mean(values >= values[0]))


def compute_two_sample_pvalue(
    x: Floats, y: Floats, statistic: str, resamples: int, rng: np.random.Generator
) -> float:
    m, n, pooled = len(x), len(y), np.concatenate([x, y])
    in_x = (_draw_permutations(m + n, resamples, rng) < m).astype(np.float64)
    if statistic == "lehmann":
        in_x = in_x[:, pooled.ravel().argsort()]
        x_below, y_below = in_x.cumsum(axis=1), (1 - in_x).cumsum(axis=1)
        under_y = ((1 - in_x) * x_below * (x_below - 1)).sum(axis=1)
        under_x = (in_x * y_below * (y_below - 1)).sum(axis=1)
        return _compute_pvalue(under_y / (m - 1) + under_x / (n - 1))
    matrix = _compute_kernel_matrix(pooled, statistic == "mmd")
    xx = (in_x @ matrix * in_x).sum(axis=1)
    xy = in_x @ matrix.sum(axis=1) - xx
    yy = matrix.sum() - xx - 2 * xy
    return _compute_pvalue(xx / (m * (m - 1)) + yy / (n * (n - 1)) - 2 * xy / (m * n))


def compute_independence_pvalue(
    x: Floats, y: Floats, statistic: str, resamples: int, rng: np.random.Generator
) -> float:
    n = len(x)
    a, b = (_compute_kernel_matrix(points, statistic == "hsic") for points in (x, y))
    sums = a.sum(axis=1)
    a = a - (sums + sums[:, None]) / (n - 2) + sums.sum() / ((n - 1) * (n - 2))
    permutations = _draw_permutations(n, resamples, rng)
    return _compute_pvalue(np.array([np.vdot(a, b.take(o, 0).take(o, 1)) for o in permutations]))
