"""NumPy reference implementations of the built-in kernels, and statistics by brute force."""

import itertools
from functools import reduce

import numpy as np


def evaluate_symmetry(a, b, c):
    return np.sign(2 * a - b - c) + np.sign(2 * b - a - c) + np.sign(2 * c - a - b)


def compute_order_probability(*scores):
    """Return the fraction of all tie-breaking orders under which the scores strictly increase."""

    def is_increasing(priorities):
        pairs = itertools.pairwise(zip(scores, priorities, strict=True))
        return reduce(np.logical_and, [(a <= b if i < j else a < b) for (a, i), (b, j) in pairs])

    return np.mean([*map(is_increasing, itertools.permutations(range(len(scores))))], axis=0)


def evaluate_lehmann(x1, x2, y1, y2):
    triples = [(x1, x2, y1), (x1, x2, y2), (y1, y2, x1), (y1, y2, x2)]
    orders = [order for a, b, top in triples for order in [(a, b, top), (b, a, top)]]
    return sum(compute_order_probability(*order) for order in orders) / 2


def evaluate_kendall(a, b):
    return np.sign(a - b).prod(axis=1)


def evaluate_monotonicity(a, b, x0=0.2, y0=-0.1, bandwidth=1.5):
    def evaluate_window(x):
        return 0.75 * np.maximum(1 - ((x0 - x) / bandwidth) ** 2, 0)

    step = 1.0 * (a[:, 1] <= y0) - (b[:, 1] <= y0)
    return step * np.sign(a[:, 0] - b[:, 0]) * evaluate_window(a[:, 0]) * evaluate_window(b[:, 0])


def _compute_norms(rows):
    return np.linalg.norm(rows, axis=1)


DISTANCES = {
    "euclidean": lambda a, b: _compute_norms(a - b),
    "sqeuclidean": lambda a, b: _compute_norms(a - b) ** 2,
    "cityblock": lambda a, b: abs(a - b).sum(axis=1),
    "cosine": lambda a, b: 1 - (a * b).sum(axis=1) / (_compute_norms(a) * _compute_norms(b)),
}


def enumerate_tuples(sizes, orders, distinct=True):
    """Return every ordered tuple of row indices, as an array of tuples × slots."""
    per_sample = [
        itertools.permutations(range(n), d) if distinct else itertools.product(range(n), repeat=d)
        for n, d in zip(sizes, orders, strict=True)
    ]
    return np.array([sum(sample_tuples, ()) for sample_tuples in itertools.product(*per_sample)])


def evaluate_tuples(function, samples, orders, indices):
    slots = [sample for sample, order in zip(samples, orders, strict=True) for _ in range(order)]
    return function(*(sample[rows] for sample, rows in zip(slots, indices.T, strict=True)))


def compute_complete_statistic(function, samples, orders, distinct=True):
    indices = enumerate_tuples([len(sample) for sample in samples], orders, distinct)
    return np.mean(evaluate_tuples(function, samples, orders, indices), axis=0)


def compute_jackknife_error(function, samples, orders):
    """Return the jackknife standard error, by leaving out each row in turn."""
    variance = 0.0
    for k, sample in enumerate(samples):
        left_out = [
            compute_complete_statistic(
                function, [*samples[:k], np.delete(sample, row, 0), *samples[k + 1 :]], orders
            )
            for row in range(len(sample))
        ]
        variance += (len(sample) - 1) * np.var(left_out, axis=0)
    return np.sqrt(variance)
