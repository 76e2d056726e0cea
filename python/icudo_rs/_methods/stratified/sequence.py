"""Lists all tuples in a random order of which every prefix is a stratified sample.

Each slot's range of positions is bisected recursively, which divides the tuples into ever smaller
cells. A cell assigns its tuples to its two children in proportion to their sizes.

- Every tuple of a stratum is equally likely at each index, so the stratum's mean is unbiased.
- No cell is assigned more tuples than it contains, so no tuple repeats.
- Cells that bisect the same range round in opposite directions, so all rows are used about equally
  often, as in a Latin hypercube.

Assigns each tuple of a sequence to the left or right child cell by systematic sampling.

No choice depends on a later tuple, so a longer sequence extends a shorter one. The random bits come
from SplitMix64 on a counter, and so do not change with NumPy's generators.
"""

import math
from functools import lru_cache
from itertools import accumulate

import numpy as np

from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._methods.stratified.strata import TupleStrata

# The fraction of the draws reserved for tail strata. If they are useless, it adds 2% to the error.
EXTRA_TAIL_FRACTION = 0.04


def draw_sequence_prefix(strata: TupleStrata, seed: int, count: int) -> Indices:
    """Return the positions of the first `count` tuples, or of all if there are fewer."""
    count, set_count = min(count, strata.tuple_count), sum(strata.set_counts)
    positions = _Bisection(strata, _assign_strata(strata, min(count, set_count)), seed).run()
    # A set of rows repeats, in another order, only after every other set.
    pass_count = -(-count // set_count)
    passes = [positions[:, _get_slot_permutation(strata, i)] for i in range(pass_count)]
    return np.concatenate(passes)[:count]


def _assign_strata(strata: TupleStrata, count: int) -> Indices:
    """Return the stratum of each tuple. The sequence starts with one of each, the bulk first."""
    rates = strata.fractions.copy()
    if strata.tails:
        rates *= 1 - EXTRA_TAIL_FRACTION
        rates[:-1] += EXTRA_TAIL_FRACTION / len(strata.tails)
    lengths = [min(sets, count) for sets in strata.set_counts]
    times = [(np.arange(n) + 0.5) / rate for n, rate in zip(lengths, rates, strict=True)]
    for stratum_times in times:
        stratum_times[0] = 0
    times[-1][0] = -1
    order = np.argsort(np.concatenate(times), kind="stable")[:count]
    return np.repeat(np.arange(len(times)), lengths)[order]


def _get_slot_permutation(strata: TupleStrata, index: int) -> list[int]:
    """Return the permutation of each sample's slots that has this `index`."""
    permutation = []
    for slots in strata.slots:
        remaining = list(range(slots.start, slots.stop))
        while remaining:
            index, pick = divmod(index, len(remaining))
            permutation.append(remaining.pop(pick))
    return permutation


class _Bisection:
    """Narrows each tuple's ranges of positions down to single positions.

    The ranges describe a set of rows, in increasing order within each sample. Unless the kernel is
    symmetric, further choices assign the slots to the ranges.
    """

    def __init__(self, strata: TupleStrata, stratum: Indices, seed: int) -> None:
        self._strata, self._stratum = strata, stratum
        self._choices = SystematicSampler(seed, len(stratum))
        self._slot_samples = np.repeat(np.arange(len(strata.orders)), strata.orders)
        # Slots × tuples.
        self._low = np.array(strata.starts)[:, self._slot_samples].T[:, stratum]
        self._high = np.array(strata.sizes)[self._slot_samples, None] + np.zeros_like(self._low)
        self._slot_low = self._low.copy() if strata.orderings > 1 else None
        # For each tuple: its cell of sets, its subcell of ordered tuples, and its cell's set count.
        _, first, inverse = np.unique(stratum, return_index=True, return_inverse=True)
        self._cells = self._subcells = first[inverse]
        self._capacity = np.array([float(min(count, 10**300)) for count in strata.set_counts])[
            stratum
        ]

    def run(self) -> Indices:
        """Return the positions (tuples × slots)."""
        strata, depth = self._strata, 0
        while (self._high - self._low > 1).any():
            for sample, slots in enumerate(strata.slots):
                self._bisect(depth, sample, slots)
            depth += 1
        if self._slot_low is not None:
            return self._slot_low.T
        # In a random order, the mean is unbiased even if `symmetric=True` is wrong.
        self._choices.set_step(2**20)
        indices = np.arange(len(self._stratum))
        keys = np.array([self._choices.draw_bits(indices) for _ in self._slot_samples])
        keys += self._slot_samples[:, None].astype(np.uint64) << np.uint64(52)
        return np.take_along_axis(self._low, np.argsort(keys, axis=0, kind="stable"), 0).T

    def _bisect(self, depth: int, sample: int, slots: slice) -> None:
        """Replace the ranges of one sample's `slots` by their left or right halves."""
        low, high = self._low[slots], self._high[slots]
        middle, in_tail = (low + high + 1) // 2, np.zeros(low.shape[1], bool)
        for index, tail in enumerate(self._strata.tails if depth == 0 else ()):
            if tail.sample == sample:
                in_stratum = self._stratum == index
                middle[:, in_stratum], in_tail[in_stratum] = tail.stop, True
        ranks, occupancy = _rank_within_ranges(low)
        probabilities = _compute_left_probabilities(middle - low, high - middle, ranks, occupancy)
        probabilities[0, in_tail] = 1.0
        # Rows are balanced within each slot, since the kernel may treat slots differently.
        groups = (low * (len(self._strata.tails) + 1) + self._stratum) * 64
        if self._slot_low is not None:
            slot = np.argsort(self._slot_low[slots], axis=0, kind="stable")
            groups += np.where(occupancy == 1, slot, 32)

        is_left = np.zeros(low.shape, bool)
        for row in range(len(low)):
            # Once a row of a range goes right, so do the higher ones.
            conditional = np.where((ranks[row] == 0) | is_left[row - 1], probabilities[row], 0.0)
            self._choices.set_step(64 * depth + slots.start + row)
            is_left[row] = self._choose_set(conditional, groups[row])
        if self._slot_low is not None:
            self._choose_slots(depth, slots, middle, is_left, occupancy)
        low[:], high[:] = np.where(is_left, low, middle), np.where(is_left, middle, high)

    def _choose_set(self, probabilities: Floats, groups: Indices) -> Array:
        """Choose the half of one row of each set, and split the cells accordingly."""
        is_left = self._choices.choose(self._subcells, probabilities, groups)
        if self._slot_low is not None:
            if self._capacity.min() < 2**40:
                is_left = self._choices.limit_to_capacity(
                    is_left, self._cells, self._subcells, probabilities, self._capacity
                )
            self._cells = split_cells(self._cells, is_left)
            self._capacity = self._capacity * np.where(is_left, probabilities, 1 - probabilities)
        self._subcells = split_cells(self._subcells, is_left)
        return is_left

    def _choose_slots(
        self, depth: int, slots: slice, middle: Indices, is_left: Array, occupancy: Indices
    ) -> None:
        """Assign as many of each range's slots to its left half as it has rows there."""
        assert self._slot_low is not None
        low, slot_low = self._low[slots], self._slot_low[slots]
        indices = np.arange(low.shape[1])
        # Indexed by the first row of each range.
        left_counts, unassigned = is_left.astype(np.int64), occupancy.copy()
        for i in range(len(low) - 2, -1, -1):
            left_counts[i] += np.where(low[i] == low[i + 1], left_counts[i + 1], 0)
        for i, starts in enumerate(slot_low):
            entries = (low == starts).argmax(axis=0), indices
            probabilities = left_counts[entries] / unassigned[entries]
            goes_left = probabilities == 1
            if (probabilities % 1).any():
                self._choices.set_step(64 * depth + 32 + slots.start + i)
                groups = starts * (len(self._strata.tails) + 1) + self._stratum
                goes_left = self._choices.choose(self._subcells, probabilities, groups)
                self._subcells = split_cells(self._subcells, goes_left)
            left_counts[entries] -= goes_left
            unassigned[entries] -= 1
            starts[:] = np.where(goes_left, starts, middle[entries])


def _rank_within_ranges(low: Indices) -> tuple[Indices, Indices]:
    """Return, for each row of each set, its rank within its range and that range's row count."""
    before, after = np.zeros((2, *low.shape), np.int64)
    is_same = low[1:] == low[:-1]
    for i in range(len(is_same) if is_same.any() else 0):
        before[i + 1] = (before[i] + 1) * is_same[i]
        after[-2 - i] = (after[-1 - i] + 1) * is_same[-1 - i]
    return before, before + after + 1


def _compute_left_probabilities(
    left: Indices, right: Indices, ranks: Indices, counts: Indices
) -> Floats:
    """Return P(a row is in its range's left half | the range's earlier rows are)."""
    probabilities = left / (left + right)
    if (is_shared := counts > 1).any():
        left, right, counts = left[is_shared], right[is_shared], counts[is_shared]
        # Ranges at one depth have few distinct lengths, so each case is computed once.
        keys = (np.unique(left, return_inverse=True)[1] * (right.max() + 1) + right) * 64 + counts
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        table = np.zeros((len(first), counts.max()))
        for row, i in zip(table, first, strict=True):
            row[: counts[i]] = _compute_hypergeometric_ratios(
                int(left[i]), int(right[i]), int(counts[i])
            )
        probabilities[is_shared] = table[inverse, ranks[is_shared]]
    return probabilities


@lru_cache(4096)
def _compute_hypergeometric_ratios(left: int, right: int, rows: int) -> tuple[float, ...]:
    """Return P(K > j | K ≥ j) for each j, where K of `rows` distinct rows are in the left half."""
    ways = [math.comb(left, k) * math.comb(right, rows - k) for k in range(rows, -1, -1)]
    at_least = list(accumulate(ways))[::-1]
    return tuple(at_least[j + 1] / max(at_least[j], 1) for j in range(rows))


# This many consecutive cells use one random offset. More could align with a pattern in the data.
CELLS_PER_OFFSET = 8
_ONE = 2**52


class SystematicSampler:
    """Draws independent steps of binary choices for `count` tuples."""

    def __init__(self, seed: int, count: int) -> None:
        self._seed, self._step = seed, 0
        self._indices = np.arange(count)

    def draw_bits(self, indices: Indices) -> Array:
        """Advance one step, and return 52 random bits for each of the tuple `indices`."""
        self._step += 1
        start = (self._seed + (self._step << 32) * 0x9E3779B97F4A7C15) % 2**64
        z = indices.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(start)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        return np.asarray((z ^ (z >> np.uint64(31))) >> np.uint64(12))

    def set_step(self, step: int) -> None:
        """Jump to `step`, so that steps skipped by a short sequence do not shift later ones."""
        self._step = 4 * step

    def choose(self, cells: Indices, probabilities: Floats, groups: Indices) -> Array:
        """Select tuples by systematic sampling within each cell, whose probabilities are equal.

        A cell's label is the index of its first tuple. Among its first t tuples, t × probability
        are selected, rounded at random. Cells of one group round in opposite directions.
        """
        heads = np.flatnonzero((cells == self._indices) & (probabilities > 0) & (probabilities < 1))
        heads = heads[np.argsort(groups[heads], kind="stable")]
        leaders = np.arange(len(heads)) - _rank_within_runs(groups[heads]) % CELLS_PER_OFFSET
        # Fixed-point integers, so that one group's sums do not depend on another's rounding.
        increments = (probabilities[heads] * _ONE).astype(np.uint64)
        before = np.cumsum(increments) - increments
        offsets = np.full(len(cells), 0.5)
        offsets[heads] = (self.draw_bits(heads[leaders]) + before - before[leaders]) % _ONE / _ONE
        return _select_systematically(offsets[cells], count_cumulatively(cells) - 1, probabilities)

    def limit_to_capacity(
        self,
        chosen: Array,
        cells: Indices,
        subcells: Indices,
        probabilities: Floats,
        capacity: Floats,
    ) -> Array:
        """Adjust the choices made within `subcells` to respect the `capacity` of their `cells`.

        Each subcell rounds separately, which could overfill a child of a nearly full cell. The
        cell's last tuples therefore divide the remaining capacity, which preserves their
        probabilities.
        """
        counts, minority = count_cumulatively(cells), np.minimum(probabilities, 1 - probabilities)
        slack = count_cumulatively(cells, subcells == self._indices)
        expected = minority * capacity
        is_late = (counts > np.rint(expected)) & (counts * minority + slack > expected)
        is_late &= minority > 0
        if not is_late.any():
            return chosen
        early_count = np.bincount(cells, ~is_late, len(cells))[cells]
        chosen_count = np.bincount(cells, chosen & ~is_late, len(cells))[cells]
        remaining = np.rint(probabilities * capacity) - chosen_count
        adjusted = remaining / np.maximum(np.rint(capacity) - early_count, 1)
        redrawn = _select_systematically(
            self.draw_bits(cells) / _ONE, counts - 1 - early_count, adjusted
        )
        return np.where(is_late, redrawn, chosen)


def _select_systematically(offsets: Floats, ranks: Array, probabilities: Floats) -> Array:
    previous = np.floor(offsets + ranks * probabilities)
    return np.asarray(np.floor(offsets + (ranks + 1) * probabilities) > previous)


def split_cells(cells: Indices, chosen: Array) -> Indices:
    """Split `cells` by `chosen`, and label each child by the index of its first tuple."""
    children, first = 2 * cells + chosen, np.full(2 * len(cells), len(cells))
    np.minimum.at(first, children, np.arange(len(cells)))
    return np.asarray(first[children])


def count_cumulatively(cells: Indices, marked: Array | None = None) -> Indices:
    """Count, for each tuple, the `marked` (or all) tuples of its cell up to and including it."""
    counts = np.ones(len(cells), np.int64) if marked is None else marked.astype(np.int64)
    if (cells == np.arange(len(cells))).all():
        return counts
    order = np.argsort(cells, kind="stable")
    ordered = counts[order]
    totals = np.cumsum(ordered)
    cell_starts = np.arange(len(ordered)) - _rank_within_runs(cells[order])
    counts[order] = totals - (totals - ordered)[cell_starts]
    return counts


def _rank_within_runs(keys: Indices) -> Indices:
    """Return each entry's index within its run of equal consecutive `keys`."""
    indices = np.arange(len(keys))
    starts = indices.copy()
    starts[1:][keys[1:] == keys[:-1]] = 0
    return indices - np.maximum.accumulate(starts)
