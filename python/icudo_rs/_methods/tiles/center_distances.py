"""Distances of rows from a table's center, for outlier detection and a control variate."""

from collections.abc import Sequence

import numpy as np

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats
from icudo_rs._designs import outliers
from icudo_rs._methods.tiles.pair_kernel import PairKernel, choose_scale

# At this multiple of the median distance, the rounding error is 1e-5 of the median distance.
_MAX_DISTANCE_RATIO = 4e10
_CHUNK_ENTRIES = 2**16


class CenterDistances:
    """Squared distances of the scaled rows from the median of a subsample."""

    def __init__(self, table: Array, runtime: Runtime, scale: float | None = None) -> None:
        self._table, self._scale = table, scale or choose_scale([table])
        max_rows = min(max(_CHUNK_ENTRIES // table.shape[1], 15), 127)
        subsample = table[:: len(table) // max_rows + 1]
        with np.errstate(over="ignore"):
            self.center = (
                np.sort(subsample, axis=0)[len(subsample) // 2].astype(np.float64) * self._scale
            )
        self._subsample_squares = self._compute_chunk_squares(subsample)
        self._subsample_squares.sort()
        self.median_square = float(self._subsample_squares[len(subsample) // 2])
        summary = _core.row_spread(table, self._scale, self.center, runtime)
        # The sum of the centered rows, and the sum and maximum of their squared norms.
        self.sums, self.total_square, self.max_square = summary

    @property
    def _inlier_square(self) -> float:
        return float(outliers.compute_inlier_radius(self._subsample_squares))

    @property
    def has_outliers(self) -> bool:
        return not self.max_square <= outliers.OUTLIER_THRESHOLD**2 * self._inlier_square

    def compute_outlier_scores(self) -> Floats:
        """Return each row's Euclidean distance from the center, in units of the inlier radius."""
        return np.sqrt(self.compute_squares() / (self._inlier_square or self.max_square * 1e-15))

    def compute_squares(self) -> Floats:
        table, step = self._table, max(_CHUNK_ENTRIES // self._table.shape[1], 1)
        return np.concatenate(
            [
                self._compute_chunk_squares(table[start : start + step])
                for start in range(0, len(table), step)
            ]
        )

    def _compute_chunk_squares(self, rows: Array) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            deviations = np.multiply(rows, self._scale, dtype=np.float64)
            deviations -= self.center
            return np.asarray(np.einsum("ij,ij->i", deviations, deviations))


def reject_extreme_rows(tables: Sequence[Array], names: Sequence[str], runtime: Runtime) -> None:
    """Raise ValueError if rounding in one extreme row's distances would dominate the result.

    This applies to statistics in which a single outlier's distances cancel. Three outliers are
    safe, because their contribution far exceeds the rounding error.
    """
    # A scale that suits the stray row would round the others to zero.
    scale = max(choose_scale(tables), 1.0)
    by_table = [CenterDistances(table, runtime, scale) for table in tables]
    median_square, max_square = (
        max(r.median_square for r in by_table),
        max(r.max_square for r in by_table),
    )
    if max_square <= _MAX_DISTANCE_RATIO**2 * median_square:
        return
    squares = np.concatenate([distances.compute_squares() for distances in by_table])
    top_three = np.partition(squares, -3)[-3:]
    reference_square = max(median_square, top_three[top_three > 0].min() / len(squares) ** 2)
    if max_square > _MAX_DISTANCE_RATIO**2 * reference_square:
        name = names[[distances.max_square for distances in by_table].index(max_square)]
        raise ValueError(
            f"{name} has a row so far from the others that rounding in its distances would swamp "
            "the result; if it holds a fill value, remove the row, or set it to NaN and pass "
            "nan_policy='omit'"
        )


def compute_squared_distance_discrepancy(kernel: PairKernel, runtime: Runtime) -> float | None:
    """Return the complete discrepancy of the squared distance, a two-sample control variate.

    It follows from means and variances. A smooth kernel is nearly linear in the squared distance,
    especially with many columns, so the control's error on the blocks predicts most of the
    kernel's. Return None if there are outliers, whose pairs blocks would miss, or categorical
    columns, which have no means.
    """
    if kernel.gaps:
        return None
    centers, shifts, noise = [], [], 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        for table in kernel.tables:
            n, distances = len(table), CenterDistances(table, runtime, kernel.scale)
            variance = (distances.total_square - np.square(distances.sums).sum() / n) / (n - 1)
            if distances.has_outliers or not variance < 1e100:
                return None
            centers.append(distances.center)
            shifts.append(distances.sums / n)
            noise += variance / n
        squared_difference = (
            np.square((centers[0] - centers[1]) + (shifts[0] - shifts[1])).sum() - noise
        )
    if not squared_difference < 1e100:
        return None
    # The polynomial kernel is a function of a·b, and ‖a − b‖² holds that times −2.
    return float(squared_difference if kernel.name == "polynomial" else -2 * squared_difference)
