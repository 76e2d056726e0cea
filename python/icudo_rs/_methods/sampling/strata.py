"""Orders a sample for a net, with its outliers in tail strata.

A few gross outliers can dominate a statistic. Giving them a fixed fraction of the net's points
ensures that they are sampled, alone and together, from the first round on.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Indices
from icudo_rs._designs.design import NetStratum
from icudo_rs._designs.expansion import Expansion
from icudo_rs._designs.ordering import PermutedSample, compute_tree_order, order_rows
from icudo_rs._designs.outliers import (
    INLIER_QUANTILE,
    OUTLIER_THRESHOLD,
    compute_joint_outlier_scores,
    compute_outlier_scores,
    count_tail_outliers,
)
from icudo_rs._input.numeric import argsort_stable
from icudo_rs._input.rows import Rows

# The outliers form one tail stratum, and the outliers among them a second. For each: its fraction
# of the net's points, and the quantile that delimits the inliers it is compared with.
TAIL_STRATA = ((1 / 8, INLIER_QUANTILE), (1 / 16, 0.9))
# For kernels with more slots, those fractions and the stretch are reduced.
MAX_UNDAMPED_SLOTS = 3


@dataclass(frozen=True)
class StratifiedRows:
    """A permuted sample, and the sizes of the tail strata at both ends of its order."""

    permuted: PermutedSample
    # The row counts of the tail strata at each end, innermost first.
    low_tails: tuple[int, ...] = ()
    high_tails: tuple[int, ...] = ()
    # Whether the bulk is sorted by value, so that its ends are its tails.
    is_sorted: bool = False

    def allocate_strata(
        self,
        expansion: Expansion,
        stretch: float,
        slots: int,
        separates_tails: bool,
        tail_probability: float,
    ) -> list[NetStratum]:
        """Return each stratum's size, probability and stretch, for a kernel of `slots` slots.

        Without `separates_tails`, outliers stay in the bulk. `tail_probability` may raise the total
        probability of the tail strata.
        """
        low, high = (self.low_tails, self.high_tails) if separates_tails else ((), ())
        sizes = [*low[::-1], len(self.permuted.rows) - sum(low + high), *high]
        if expansion.starts is not None:
            sizes = np.diff(expansion.starts[np.cumsum([0, *sizes])]).tolist()
        # A tuple's weight is the product of its slots' weights. To bound its variance at any order,
        # each slot stays closer to uniform sampling as the number of slots grows.
        damping = min(MAX_UNDAMPED_SLOTS / slots, 1.0)
        stretches = [stretch * math.sqrt(damping)] * len(sizes)
        stretches[len(low)] *= self.is_sorted

        fractions = [fraction for fraction, _ in TAIL_STRATA]
        fractions = [*fractions[: len(low)][::-1], 0.0, *fractions[: len(high)]]
        if low or high:
            factor = max(tail_probability // sum(fractions), 1) / _ceil_power_of_two(1 / damping)
            # A tail stratum gets at least its uniform probability, capped at its default one.
            floors = [_ceil_power_of_two(count / sum(sizes)) for count in sizes]
            fractions = [max(factor * s, min(s, f)) for s, f in zip(fractions, floors, strict=True)]
        fractions[len(low)] = 1.0 - sum(fractions)
        return list(zip(sizes, fractions, stretches, strict=True))

    def compute_anchor_edges(self, expansion: Expansion, anchor_count: int) -> Indices:
        """Return the row boundaries of about `anchor_count` strata, from 0 to the row count.

        The strata have equal weight in the bulk, and narrow to single rows at an extreme end.
        """
        size = len(self.permuted.rows)
        if size <= anchor_count:
            return np.arange(size + 1)
        is_refined = [self.is_sorted, self.is_sorted or bool(self.high_tails)]
        steps = anchor_count // 4
        uniform_count = anchor_count - steps * sum(is_refined)
        if expansion.starts is None:
            edges = [step * size // uniform_count for step in range(uniform_count + 1)]
        else:
            positions = np.linspace(0, expansion.starts[-1], uniform_count + 1).astype(np.int64)
            edges = [*np.searchsorted(expansion.starts, positions).tolist(), size]
        depths = [round((size / uniform_count) ** (step / steps)) for step in range(steps)]
        if is_refined[0]:
            edges += _snap_to_boundaries(depths, self.low_tails)
        if is_refined[1]:
            edges += [size - depth for depth in _snap_to_boundaries(depths, self.high_tails)]
        return np.array(sorted(set(edges)), np.int64)


def _ceil_power_of_two(value: float) -> float:
    """Probabilities that are powers of two align with the edges of a net's cells."""
    return float(2.0 ** math.ceil(math.log2(value)))


def _snap_to_boundaries(depths: list[int], tail_sizes: Sequence[int]) -> list[int]:
    """Move the nearest `depths` onto the boundaries of the tail strata, except for the first."""
    snapped = depths.copy()
    for boundary in (sum(tail_sizes[inner:]) for inner in range(len(tail_sizes))):
        snapped[1 + np.abs(np.log(np.divide(depths[1:], boundary))).argmin()] = boundary
    return snapped


def stratify_rows(
    rows: Rows, scale: str, use_tree: bool, rng: np.random.Generator, runtime: Runtime
) -> StratifiedRows:
    """Order `rows` and find their tail strata. Only `use_tree` orders a multivariate bulk."""
    features = None if rows.is_one_column else rows.build_features()
    scores = None if features is None else compute_joint_outlier_scores(rows, features, runtime)
    if features is None or (features.shape[1] == 1 and scores is None):
        permuted = order_rows(rows, scale, rng, runtime)
        if rows.is_one_column:
            return _stratify_sorted_column(permuted, permuted.arrays[0].ravel())
        if features is None:
            return StratifiedRows(permuted)
        return _stratify_sorted_column(
            permuted, features[rows.get_sort_order(features, runtime), 0]
        )

    scores = compute_outlier_scores(features, runtime) if scores is None else scores
    is_univariate = features.shape[1] == 1
    outliers = np.flatnonzero(scores > OUTLIER_THRESHOLD)
    outliers = outliers[argsort_stable(scores[outliers], runtime)]
    outliers = outliers[max(len(outliers) - len(rows) // 8, 0) :]
    if len(outliers) == 0:
        order = compute_tree_order(features, scale, runtime) if use_tree else None
        return StratifiedRows(PermutedSample(rows, order))
    bulk = np.delete(np.arange(len(rows)), outliers)
    if use_tree or is_univariate:
        bulk = bulk[compute_tree_order(features[bulk], scale, runtime)]
    permuted = PermutedSample(rows, np.concatenate([bulk, outliers]))
    return StratifiedRows(
        permuted, high_tails=split_outlier_strata(scores[outliers]), is_sorted=is_univariate
    )


def split_outlier_strata(distances: Array) -> tuple[int, ...]:
    """Return the sizes of the tail strata of outliers with these increasing `distances`."""
    outermost = count_tail_outliers(distances, 0.0, TAIL_STRATA[1][1])
    return (len(distances) - outermost, outermost) if outermost else (len(distances),)


def _stratify_sorted_column(permuted: PermutedSample, values: Array) -> StratifiedRows:
    center = float(values[len(values) // 2])
    low, high = _compute_tail_sizes(values[::-1], center), _compute_tail_sizes(values, center)
    return StratifiedRows(permuted, low, high, is_sorted=True)


def _compute_tail_sizes(values: Array, center: float) -> tuple[int, ...]:
    """Return the sizes of the tail strata at the end of monotone `values`, innermost first."""
    counts = []
    for _, quantile in TAIL_STRATA:
        count = count_tail_outliers(values, center, quantile)
        if count == 0:
            break
        counts.append(count)
        values = values[-count:]
    return tuple(inner - outer for inner, outer in zip(counts, [*counts[1:], 0], strict=False))
