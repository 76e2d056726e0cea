"""Quantiles over pairs and their intervals by brute force."""

import bisect
import math
from fractions import Fraction
from functools import partial

import numpy as np
from scipy.stats import norm
from scipy.stats import t as student

from icudo_rs import stats

QN_CONSTANT = 1 / (math.sqrt(2) * norm.ppf(5 / 8))


def _promote_integers(column):
    """Convert an integer column to Python integers, which neither overflow nor round."""
    column = np.asarray(column)
    return column.astype(object) if column.dtype.kind in "iu" else column


def enumerate_slopes(x, y):
    """Return the pairs' values and both row indices, counted over all samples.

    The other `enumerate_` functions return the same.
    """
    (i, j), x, y = np.triu_indices(len(x), 1), _promote_integers(x), _promote_integers(y)
    i, j = i[x[i] != x[j]], j[x[i] != x[j]]
    return (y[j] - y[i]).astype(float) / (x[j] - x[i]).astype(float), i, j


def enumerate_midpoints(x):
    (i, j), x = np.triu_indices(len(x)), _promote_integers(x)
    return (x[i] + x[j]).astype(float) / 2, i, j


def enumerate_differences(x, y):
    i, j = np.indices((len(x), len(y))).reshape(2, -1)
    return (_promote_integers(x)[i] - _promote_integers(y)[j]).astype(float), i, j + len(x)


def enumerate_scaled_distances(x):
    (i, j), x = np.triu_indices(len(x), 1), _promote_integers(x)
    return np.abs(x[i] - x[j]).astype(float) * QN_CONSTANT, i, j


# Each statistic, its pairs, and the number of its arguments and of its samples.
STATISTICS = {
    "theil_sen": (stats.theil_sen, enumerate_slopes, 2, 1),
    "location": (stats.hodges_lehmann, enumerate_midpoints, 1, 1),
    "shift": (stats.hodges_lehmann, enumerate_differences, 2, 2),
    "qn": (
        partial(stats.qn_scale, finite_sample_correction=False),
        enumerate_scaled_distances,
        1,
        1,
    ),
}


def compute_weighted_quantile(values, weights, level, averaged=True):
    """Return the `level` quantile of `values`, for integer `weights`."""
    order = np.argsort(values)
    sums = np.cumsum(weights[order])
    position = Fraction(level) * int(sums[-1])
    ranks = [math.ceil(position), math.floor(position) + 1 if averaged else math.ceil(position)]
    return np.mean(values[order][sums.searchsorted(ranks)])


def compute_statistic(name, columns, weights=None):
    values, i, j = STATISTICS[name][1](*columns)
    pair_weights = np.ones(len(values), int) if weights is None else weights[i] * weights[j]
    if name != "qn":
        return compute_weighted_quantile(values, pair_weights, 0.5)
    n = len(columns[0])
    fraction = Fraction(math.comb(n // 2 + 1, 2), math.comb(n, 2))
    return compute_weighted_quantile(values, pair_weights, fraction, averaged=False)


def compute_cdf_influence(below, i, j, weights):
    """Return each row's weight times the derivative in it of the fraction of pairs `below`."""
    pair_weights = weights[i] * weights[j]
    terms = pair_weights * (below - pair_weights @ below / pair_weights.sum()) / pair_weights.sum()
    return np.bincount(i, terms, len(weights)) + np.bincount(j, terms, len(weights))


def compute_woodruff_interval(values, level, error, degrees_of_freedom, confidence=0.95):
    half_width = student.ppf(0.5 + confidence / 2, degrees_of_freedom) * error
    return np.quantile(values, [level - half_width, level + half_width], method="inverted_cdf")


def invert_studentized_test(values, i, j, row_count, order, confidence):
    """Return the two θ at which the studentized fraction below θ reaches its critical value.

    The error is recomputed at each θ. Each sample has `row_count` rows.
    """
    ordered, weights = np.sort(values), np.ones(j.max() + 1)
    critical_value = student.ppf(0.5 + confidence / 2, row_count - 1)

    def compute_score(theta):
        influence = compute_cdf_influence(values <= theta, i, j, weights)
        error = np.sqrt(influence @ influence * row_count * (row_count - 1)) / (row_count - order)
        return (np.mean(values <= theta) - 0.5) / error

    scores = -critical_value, critical_value
    return [ordered[bisect.bisect(ordered, score, key=compute_score)] for score in scores]
