"""NumPy kernels of the distance statistics, which an explicit `design` evaluates on tuples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from icudo_rs._base.types import Floats
from icudo_rs._kernels.python import PythonKernel

_Row = tuple[Floats, Floats]
# Cost model: seconds per pair in NumPy, and per column of a pair.
_PAIR_SECONDS, _COLUMN_SECONDS = 3e-8, 4e-9


def _dot_rows(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", a, b))


@dataclass(frozen=True)
class PairFunction:
    """A metric or kernel, evaluated on corresponding rows of two arrays."""

    name: str
    bandwidth: float | None = None
    # The distance between unequal categories, for each trailing categorical column.
    category_distances: tuple[float, ...] = ()

    def __call__(self, a: Floats, b: Floats) -> Floats:
        if self.name == "polynomial":
            return np.asarray((_dot_rows(a, b) / a.shape[1] + 1) ** 3)
        difference = a - b
        if self.category_distances:
            categories = difference[:, -len(self.category_distances) :]
            categories[:] = (categories != 0) * self.category_distances
        if self.name == "cityblock":
            return np.asarray(np.abs(difference).sum(axis=1))
        difference = difference / (self.bandwidth or 1.0)
        squared_distance = _dot_rows(difference, difference)
        if self.name == "euclidean":
            return _compute_norms(difference, squared_distance)
        if self.name == "sqeuclidean":
            return squared_distance
        if self.name == "gaussian":
            return np.exp(-squared_distance / 2)
        if self.name == "imq":
            return 1 / np.sqrt(1 + squared_distance)
        return np.exp(-np.sqrt(squared_distance))


def _compute_norms(vectors: Floats, squares: Floats) -> Floats:
    """Return the norms of `vectors`, using `hypot` where `squares` overflowed or underflowed."""
    norms, out_of_range = np.sqrt(squares), np.flatnonzero((squares < 1e-290) | np.isinf(squares))
    if len(out_of_range) and (vectors := vectors[out_of_range]).any():
        norms[out_of_range] = np.hypot.reduce(np.abs(vectors), axis=1)
    return norms


def _evaluate_distance(k: PairFunction, a: Any, b: Any) -> Floats:
    """Return k(a, b). For (points, labels) tuples it is 0 where the labels differ."""
    return np.asarray(k(a[0], b[0]) * (a[1] == b[1])) if type(a) is tuple else k(a, b)


def _evaluate_discrepancy(k: PairFunction, sign: float, *slots: Any) -> Floats:
    """Return the MMD kernel of two rows of each sample, times `sign`.

    A weighted slot is (points, factors), and its factors scale the between-sample pairs.
    """
    (x1, a1), (x2, a2), (y1, b1), (y2, b2) = (s if type(s) is tuple else (s, 1.0) for s in slots)
    between = (a1 * b1 * k(x1, y1) + a2 * b2 * k(x2, y2)) + (
        a1 * b2 * k(x1, y2) + a2 * b1 * k(x2, y1)
    )
    return np.asarray(sign * (k(x1, x2) + k(y1, y2) - between / 2))


def _center_pairings(k: PairFunction, rows: Sequence[Floats]) -> Floats:
    """Return the sum of `k` over each of the three pairings of four rows, minus their mean."""
    a, b, c, d = rows
    pairings = np.array([k(a, b) + k(c, d), k(a, c) + k(b, d), k(a, d) + k(b, c)])
    # Equal pairings then give exactly 0.
    pairings = pairings - pairings[0]
    return np.asarray(pairings - pairings.mean(axis=0))


def _evaluate_dependence(
    k: PairFunction, h: PairFunction, with_variances: bool, a: _Row, b: _Row, c: _Row, d: _Row
) -> Floats:
    """Return the order-4 covariance kernel, and both variance kernels if `with_variances`."""
    x = _center_pairings(k, [a[0], b[0], c[0], d[0]])
    y = _center_pairings(h, [a[1], b[1], c[1], d[1]])
    products = np.stack([x * y, x * x, y * y], axis=-1) if with_variances else x * y
    return np.asarray(products.sum(axis=0) / 4)


def _evaluate_stein(name: str, bandwidth: float, a: _Row, b: _Row) -> Floats:
    """Return the Gaussian or IMQ Stein kernel of two (points, scores) tuples."""
    difference = (a[0] - b[0]) / bandwidth
    squared_distance = _dot_rows(difference, difference)
    slope: Floats
    if name == "gaussian":
        value, slope, curvature = np.exp(-squared_distance / 2), np.ones(1), squared_distance
    else:
        slope = 1 / (1 + squared_distance)
        value, curvature = np.sqrt(slope), 3 * slope * squared_distance
    cross = _dot_rows(difference, a[1] - b[1]) / bandwidth
    trace = (difference.shape[1] - curvature) / bandwidth / bandwidth
    return np.asarray(value * (_dot_rows(a[1], b[1]) + slope * (cross + trace)))


def _make_kernel(
    function: Callable[..., Floats], orders: tuple[int, ...], pair_count: int, table_count: int
) -> PythonKernel:
    """Wrap `function`, whose cost is `pair_count` pairs in each of `table_count` tables."""
    cost, column_cost = pair_count * table_count * _PAIR_SECONDS, pair_count * _COLUMN_SECONDS
    return PythonKernel(function, orders=orders, cost=cost, column_cost=column_cost)


def make_distance_kernel(k: PairFunction) -> PythonKernel:
    return _make_kernel(partial(_evaluate_distance, k), (2,), 1, 1)


def make_discrepancy_kernel(k: PairFunction, sign: float) -> PythonKernel:
    return _make_kernel(partial(_evaluate_discrepancy, k, sign), (2, 2), 6, 1)


def make_dependence_kernel(k: PairFunction, h: PairFunction, with_variances: bool) -> PythonKernel:
    return _make_kernel(partial(_evaluate_dependence, k, h, with_variances), (4,), 6, 2)


def make_stein_kernel(name: str, bandwidth: float) -> PythonKernel:
    return _make_kernel(partial(_evaluate_stein, name, bandwidth), (2,), 1, 2)
