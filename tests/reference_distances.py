"""Reference implementations of the distance statistics, from full matrices."""

import numpy as np
from scipy.spatial.distance import cdist, pdist


def to_matrix(x):
    return np.asarray(x, dtype=np.float64).reshape(len(x), -1)


def compute_gram_matrix(kernel, x, y, bandwidth=None):
    x, y = to_matrix(x), to_matrix(y)
    if kernel == "polynomial":
        return (x @ y.T / x.shape[1] + 1) ** 3
    if bandwidth is None:
        return cdist(x, y, kernel)
    r = cdist(x, y) / bandwidth
    if kernel == "gaussian":
        return np.exp(-(r**2) / 2)
    return np.exp(-r) if kernel == "laplace" else 1 / np.sqrt(1 + r**2)


def compute_median_distance(*samples):
    return np.median(pdist(np.concatenate([to_matrix(x) for x in samples])))


def compute_pair_mean(matrix):
    n = len(matrix)
    return matrix[~np.eye(n, dtype=bool)].mean()


def compute_mmd(x, y, kernel, bandwidth=None):
    within = sum(compute_pair_mean(compute_gram_matrix(kernel, z, z, bandwidth)) for z in (x, y))
    return within - 2 * compute_gram_matrix(kernel, x, y, bandwidth).mean()


def compute_energy_distance(x, y):
    return -compute_mmd(x, y, "euclidean")


def compute_cluster_scatter(x, labels, metric="euclidean"):
    return compute_pair_mean(compute_gram_matrix(metric, x, x) * np.equal.outer(labels, labels))


def compute_hsic(a, b):
    """Return unbiased HSIC from the kernel matrices `a` and `b`, by Song et al.'s formula."""
    n = len(a)
    a, b = a - np.diag(a.diagonal()), b - np.diag(b.diagonal())
    total = (a * b).sum() + a.sum() * b.sum() / ((n - 1) * (n - 2))
    return (total - 2 / (n - 2) * a.sum(axis=0) @ b.sum(axis=0)) / (n * (n - 3))


def compute_distance_covariance(x, y):
    return compute_hsic(
        compute_gram_matrix("euclidean", x, x), compute_gram_matrix("euclidean", y, y)
    )


def compute_ksd(x, score, kernel, bandwidth):
    x, score = to_matrix(x), to_matrix(score)
    difference = x[:, None] - x
    u = (difference**2).sum(axis=-1) / bandwidth**2
    # The kernel as a function of u, and its first two derivatives.
    if kernel == "gaussian":
        value, derivative, second_derivative = (
            np.exp(-u / 2),
            -np.exp(-u / 2) / 2,
            np.exp(-u / 2) / 4,
        )
    else:
        value, derivative, second_derivative = (
            (1 + u) ** -0.5,
            -0.5 * (1 + u) ** -1.5,
            0.75 * (1 + u) ** -2.5,
        )
    gradient = 2 * derivative[..., None] * difference / bandwidth**2
    trace = -(2 * x.shape[1] * derivative + 4 * u * second_derivative) / bandwidth**2
    cross = (gradient * (score - score[:, None])).sum(axis=-1)
    return compute_pair_mean(value * (score @ score.T) + cross + trace)


def compute_jackknife_variance(statistic, *samples):
    """Return the leave-one-out variance of `statistic`. A sample is a tuple of aligned arrays."""
    variance = 0.0
    for index, sample in enumerate(samples):
        n, values = len(sample[0]), []
        for row in range(n):
            reduced = [*samples]
            reduced[index] = tuple(np.delete(array, row, axis=0) for array in sample)
            values.append(statistic(*(array for arrays in reduced for array in arrays)))
        variance += (n - 1) * np.var(values)
    return variance
