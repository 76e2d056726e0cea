"""The definition of an outlier that all estimators share.

A row is an outlier if its distance from the median exceeds `OUTLIER_THRESHOLD` times the
`INLIER_QUANTILE` quantile of that distance. A few outliers can dominate a statistic, so sampling
estimators oversample them, individually and in pairs.
"""

from bisect import bisect_right

import numpy as np

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats
from icudo_rs._designs.ordering import select_spaced_rows
from icudo_rs._input.rows import Rows, iter_feature_tables

# A lower threshold wastes tuples on light tails, and a higher one misses moderate outliers. The
# cases with outliers and heavy tails in `make calibration` check both constants.
OUTLIER_THRESHOLD, INLIER_QUANTILE = 4.0, 0.98
_SUBSAMPLE_ENTRIES = 2**18


def compute_inlier_radius(distances: Floats) -> Floats:
    """Return the `INLIER_QUANTILE` quantile of `distances` along the first axis."""
    return np.asarray(np.sort(distances, axis=0)[int(INLIER_QUANTILE * (len(distances) - 1))])


def compute_outlier_scores(table: Array, runtime: Runtime) -> Floats:
    """Return each row's maximum over columns of |value − median| / `compute_inlier_radius`."""
    count = min(max(_SUBSAMPLE_ENTRIES // table.shape[1], 256), 4096)
    subsample = table[select_spaced_rows(len(table), count)].astype(np.float64)
    medians = np.median(subsample, axis=0)
    distances = np.abs(subsample - medians)
    scales = compute_inlier_radius(distances)
    # In a column that is nearly constant, any other value is outlying.
    scales = np.where(scales > 0, scales, 1e-9 * (distances.max(axis=0) + np.abs(medians)))
    return _core.outlyingness(table, medians.tolist(), (1 / (scales + 1e-100)).tolist(), runtime)


def compute_joint_outlier_scores(rows: Rows, features: Array, runtime: Runtime) -> Floats | None:
    """Return outlier scores over both `features` and the data columns of `rows`.

    Return None unless `rows.by` is set and the data columns have a few outliers that it misses.
    """
    tables = iter_feature_tables(rows.arrays if rows.by is not None else ())
    data_scores = [compute_outlier_scores(table, runtime) for table in tables if table.shape[1]]
    if (
        not data_scores
        or not 0
        < np.count_nonzero(is_outlier := np.max(data_scores, axis=0) > OUTLIER_THRESHOLD)
        <= len(rows) // 8
    ):
        return None
    scores = compute_outlier_scores(features, runtime)
    return (
        np.max([scores, *data_scores], axis=0)
        if np.any(scores[is_outlier] <= OUTLIER_THRESHOLD)
        else None
    )


def count_tail_outliers(values: Array, median: float, quantile: float = INLIER_QUANTILE) -> int:
    """Count the outliers at the end of `values`, which are sorted toward that tail."""
    quantile_index = int(quantile * (len(values) - 1))
    threshold = OUTLIER_THRESHOLD * abs(float(values[quantile_index]) - median)
    inlier_count = bisect_right(
        values, threshold, quantile_index + 1, key=lambda value: abs(float(value) - median)
    )
    return len(values) - inlier_count
