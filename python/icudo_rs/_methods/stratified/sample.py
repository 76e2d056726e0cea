"""An evaluated stratified sample: its tuples grouped by row, by bin of rows and by cell.

Its values are sorted by stratum and cell, for the estimates of its errors.

An additive model fits the values by a sum of one effect for each slot's bin.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._methods.stratified.strata import TupleStrata


class Grouping:
    """Groups entries by label. Groups are indexed in increasing order of their labels."""

    def __init__(self, labels: Indices) -> None:
        self._order = np.argsort(labels, kind="stable")
        ordered = labels[self._order]
        self._starts = np.flatnonzero(np.diff(ordered, prepend=ordered[0] - 1))
        self.counts = np.diff(self._starts, append=len(labels))
        self.labels = ordered[self._starts]
        self.group_indices = np.empty(len(labels), np.int64)
        self.group_indices[self._order] = np.repeat(np.arange(len(self.counts)), self.counts)

    def sum_by_group(self, values: Floats) -> Floats:
        """Sum `values` (tuples × k) by group. The labels are flattened from slots × tuples."""
        return np.add.reduceat(values[self._order % len(values)], self._starts)


class PositionBins(NamedTuple):
    """The positions in some slots, grouped into equal bins of consecutive positions."""

    grouping: Grouping
    slots: int
    # The fraction of all positions in each nonempty bin.
    fractions: Floats
    # The number of bins, including empty ones.
    bin_count: int


def bin_positions(positions: Indices, size: int, bin_count: int) -> PositionBins:
    """Group `positions` (tuples × slots), which lie in `range(size)`, into `bin_count` bins."""
    bin_count = min(max(bin_count, 1), size)
    grouping = Grouping(positions.T.ravel() * bin_count // size)
    starts, stops = (-(-(grouping.labels + end) * size // bin_count) for end in (0, 1))
    return PositionBins(grouping, positions.shape[1], (stops - starts) / size, bin_count)


def compute_morton_keys(positions: Indices, sizes: Sequence[int]) -> Array:
    """Return each tuple's Morton (Z-order) code. Nearby tuples share their leading bits."""
    low, high = np.zeros_like(positions), np.zeros_like(positions) + sizes
    slots = positions.shape[1]
    keys, bit_values = np.zeros(len(positions), np.int64), 1 << np.arange(slots - 1, -1, -1)
    for _ in range(min(62 // slots, max(sizes).bit_length())):
        middle = (low + high + 1) // 2
        is_right = positions >= middle
        low, high = np.where(is_right, middle, low), np.where(is_right, high, middle)
        keys = (keys << slots) + is_right @ bit_values
    return keys


def find_neighbors(keys: Array, offset: int) -> Indices:
    """For sorted `keys`, pick the index ± `offset` whose key shares more leading bits."""
    indices = np.arange(len(keys))
    before, after = (indices - offset) % len(keys), (indices + offset) % len(keys)
    return np.where(keys ^ keys[before] < keys ^ keys[after], before, after)


class StratumSample(NamedTuple):
    """One stratum's tuples, sorted so that adjacent tuples lie in neighboring cells."""

    # Relative to the stratum's first allowed position. `sizes` has the number for each sample.
    positions: Indices
    sizes: list[int]
    keys: Array
    values: Floats


class EvaluatedSample(NamedTuple):
    strata: TupleStrata
    # Tuples × k: deviations from the estimate, propagated to the statistic's values.
    values: Floats
    by_stratum: list[StratumSample]

    @classmethod
    def from_values(
        cls, strata: TupleStrata, positions: Indices, values: Floats
    ) -> EvaluatedSample:
        """Split the tuples at `positions` by stratum, and sort each stratum by cell."""
        if strata.symmetric:
            positions = np.hstack([np.sort(positions[:, slots], axis=1) for slots in strata.slots])
        stratum_indices, by_stratum = strata.find_strata(positions), []
        for index, starts in enumerate(strata.starts):
            members = np.flatnonzero(stratum_indices == index)
            sizes = np.subtract(strata.sizes, starts)
            relative = positions[members] - np.repeat(starts, strata.orders)
            keys = compute_morton_keys(relative, np.repeat(sizes, strata.orders).tolist())
            order = np.argsort(keys, kind="stable")
            relative, members = relative[order], members[order]
            by_stratum.append(StratumSample(relative, sizes.tolist(), keys[order], values[members]))
        return cls(strata, values, by_stratum)

    def estimate_variance(self) -> Floats:
        """Estimate the variance of the kernel's values over all tuples."""
        squares = [np.square(stratum.values).mean(axis=0) for stratum in self.by_stratum]
        return np.asarray(np.einsum("h,hk->k", self.strata.fractions, squares))


BACKFITTING_ITERATIONS = 8


class SlotEffects(NamedTuple):
    """The bin effects of one slot, or of all slots of a sample if the kernel is symmetric."""

    sample: int
    bins: PositionBins
    # Bins × k.
    effects: Floats


class AdditiveFit(NamedTuple):
    factors: list[SlotEffects]
    # Tuples × k, multiplied by `scale` to correct for the fitted degrees of freedom.
    residuals: Floats
    scale: float


def fit_effects(evaluated: EvaluatedSample, bin_counts: Sequence[int]) -> AdditiveFit:
    """Fit the bulk by least-squares backfitting, with `bin_counts` bins in each sample."""
    strata, bulk = evaluated.strata, evaluated.by_stratum[-1]
    count, residuals = len(bulk.values), bulk.values - bulk.values.mean(axis=0)
    factors = []
    for sample, (slots, size) in enumerate(zip(strata.slots, bulk.sizes, strict=True)):
        positions = bulk.positions[:, slots]
        for columns in [positions] if strata.symmetric else positions.T[:, :, None]:
            bins = bin_positions(columns, size, bin_counts[sample])
            factors.append(
                SlotEffects(sample, bins, np.zeros((len(bins.fractions), residuals.shape[1])))
            )

    for _ in range(BACKFITTING_ITERATIONS):
        for _sample, (grouping, width, *_), effects in factors:
            step = grouping.sum_by_group(residuals) / grouping.counts[:, None]
            change = step[grouping.group_indices].reshape(width, count, -1).sum(axis=0)
            change -= change.mean(axis=0)
            # Slots with common effects would overshoot, so use an exact line search.
            step_size = (change * residuals).sum(axis=0) / (np.square(change).sum(axis=0) + 1e-300)
            residuals -= step_size * change
            effects += step_size * step
    parameter_count = sum(len(factor.effects) - 1 for factor in factors)
    scale = math.sqrt(count / max(count - parameter_count, 1))
    return AdditiveFit(factors, residuals * scale, scale)
