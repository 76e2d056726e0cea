"""Lists or samples the tuples that contain two rows of one group, without storing them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._designs.expansion import compute_log_distinct_fraction
from icudo_rs._input.dependence_groups import count_shared_groups, label_groups
from icudo_rs._input.numeric import argsort_stable
from icudo_rs._input.rows import Rows
from icudo_rs._kernels.definition import repeat_by_slot
from icudo_rs._methods.statistic import Problem

_CHUNK_TUPLES = 2**16


class WeightedTuples(NamedTuple):
    # Tuples × slots.
    rows: Indices
    # Each tuple's fraction of the weight of all tuples, over its probability of being listed.
    weights: Floats


class _SlotPair(NamedTuple):
    """The pairs of rows of one group that can fill two slots."""

    slots: tuple[int, int]
    # The number of slot pairs that it represents. It exceeds 1 only for a symmetric kernel.
    multiplicity: int
    # Whether each pair is listed in one order only.
    is_unordered: bool
    # For each slot, its sample's rows in the order of their groups.
    sorted_rows: tuple[Indices, Indices]
    # For each first row, the range of sorted second rows that it pairs with.
    second_starts: Indices
    second_stops: Indices


class DependentTuples:
    """A dependent tuple has two rows of one group in two slots, and any rows in the others.

    A tuple with several such pairs is listed once for each, and its weight is divided among them.
    """

    def __init__(self, problem: Problem) -> None:
        samples, orders = problem.samples, problem.kernel.orders
        groups = label_groups(samples)
        self._samples, self._groups = (
            repeat_by_slot(samples, orders),
            repeat_by_slot(groups, orders),
        )
        self._sample_indices = repeat_by_slot(range(len(samples)), orders)
        self._multiplicities = repeat_by_slot(
            [_get_multiplicities(rows) for rows in samples], orders
        )
        self._totals = repeat_by_slot(
            [float(_get_multiplicities(rows).sum()) for rows in samples], orders
        )
        self._distinct_fraction = math.exp(sum(map(compute_log_distinct_fraction, samples, orders)))
        self._slot_pairs = list(self._list_slot_pairs(groups, problem))
        # An upper bound of the evaluations that `list_all` needs.
        self.count = sum(math.prod(self._get_shape(pair)) for pair in self._slot_pairs)

    def list_all(self) -> Iterator[WeightedTuples]:
        for pair in self._slot_pairs:
            shape = self._get_shape(pair)
            pair_stops = np.cumsum(pair.second_stops - pair.second_starts)
            for start in range(0, math.prod(shape), _CHUNK_TUPLES):
                indices = np.arange(start, min(start + _CHUNK_TUPLES, math.prod(shape)))
                pair_numbers, *other_rows = np.unravel_index(indices, shape)
                first = pair_stops.searchsorted(pair_numbers, "right")
                second = pair.second_stops[first] - (pair_stops[first] - pair_numbers)
                yield self._weight_tuples(pair, first, second, other_rows, None)

    def sample(self, draw_count: int, rng: np.random.Generator) -> Iterator[WeightedTuples]:
        """Draw independently, in proportion to the rows' multiplicities.

        Each draw's weighted value estimates the total over all dependent tuples.
        """
        multiplicities = [pair.multiplicity for pair in self._slot_pairs]
        fractions = np.array([firsts[-1] for firsts, _ in self._cumulative_pair_fractions])
        probabilities = fractions * multiplicities / (fractions @ multiplicities)
        for start in range(0, draw_count, _CHUNK_TUPLES):
            counts = rng.multinomial(min(_CHUNK_TUPLES, draw_count - start), probabilities)
            for index in np.flatnonzero(counts):
                pair, count = self._slot_pairs[index], counts[index]
                firsts, seconds = self._cumulative_pair_fractions[index]
                # Sorted draws are looked up with sequential reads.
                first = _draw_between(firsts, 0, len(firsts) - 1, np.sort(rng.random(count)))
                bounds = pair.second_starts[first], pair.second_stops[first]
                second = _draw_between(seconds, *bounds, rng.random(count))
                other_rows = [self._draw_rows(s, count, rng) for s in self._get_other_slots(pair)]
                scale = fractions[index] / probabilities[index]
                yield self._weight_tuples(pair, first, second, other_rows, scale)

    @cached_property
    def _cumulative_pair_fractions(self) -> list[tuple[Floats, Floats]]:
        """By slot pair: the cumulative weight of the first rows' pairs, and of the second rows."""
        cumulative = []
        for pair in self._slot_pairs:
            first, second = (
                self._multiplicities[slot][rows] / self._totals[slot]
                for slot, rows in zip(pair.slots, pair.sorted_rows, strict=True)
            )
            seconds = np.cumulative_sum(second, include_initial=True)
            first *= seconds[pair.second_stops] - seconds[pair.second_starts]
            cumulative.append((np.cumulative_sum(first, include_initial=True), seconds))
        return cumulative

    def _draw_rows(self, slot: int, count: int, rng: np.random.Generator) -> Indices:
        weights = self._samples[slot].multiplicities
        probabilities = None if weights is None else weights / self._totals[slot]
        return rng.choice(len(self._samples[slot]), count, p=probabilities)

    def _get_shape(self, pair: _SlotPair) -> list[int]:
        pair_count = int(pair.second_stops.sum() - pair.second_starts.sum())
        return [pair_count, *(len(self._samples[slot]) for slot in self._get_other_slots(pair))]

    def _get_other_slots(self, pair: _SlotPair) -> list[int]:
        return [slot for slot in range(len(self._samples)) if slot not in pair.slots]

    def _weight_tuples(
        self,
        pair: _SlotPair,
        first: Indices,
        second: Indices,
        other_rows: Sequence[Indices],
        sampling_scale: float | None,
    ) -> WeightedTuples:
        """Assemble and weight the tuples of `pair`, and drop those of weight 0.

        With a `sampling_scale`, the rows were drawn in proportion to their multiplicities.
        """
        rows = np.empty((len(self._samples), len(first)), np.int64)
        columns = pair.sorted_rows[0][first], pair.sorted_rows[1][second], *other_rows
        rows[[*pair.slots, *self._get_other_slots(pair)]] = columns
        scale = (sampling_scale or 1.0) * pair.multiplicity / self._distinct_fraction
        weights = scale / count_shared_groups(self._groups, rows).clip(1)
        if pair.is_unordered:
            weights[first != second] *= 2
        for slot, sample in enumerate(self._samples):
            first_slot = self._sample_indices.index(self._sample_indices[slot])
            repeats = (rows[first_slot:slot] == rows[slot]).sum(axis=0)
            copies = self._multiplicities[slot][rows[slot]]
            # Only a row with a count can repeat, as one of its remaining copies.
            available = copies * (repeats == 0) if sample.counts is None else copies - repeats
            weights *= available.clip(0) / (copies if sampling_scale else self._totals[slot])
        return WeightedTuples(rows.T[weights > 0], weights[weights > 0])

    def _list_slot_pairs(
        self, groups: Sequence[Indices | None], problem: Problem
    ) -> Iterator[_SlotPair]:
        group_count = 1 + max(int(labels.max()) for labels in groups if labels is not None)
        sorted_groups = {
            index: _sort_by_group(labels, group_count, problem.runtime)
            for index, labels in enumerate(groups)
            if labels is not None
        }
        is_symmetric = problem.kernel.symmetric
        equivalent: dict[tuple[int, ...], list[tuple[int, int]]] = {}
        for a, b in itertools.combinations(range(len(self._samples)), 2):
            key = (self._sample_indices[a], self._sample_indices[b])
            if all(index in sorted_groups for index in key):
                equivalent.setdefault(key if is_symmetric else (*key, a, b), []).append((a, b))
        for (first, second, *_), slots in equivalent.items():
            first_rows, first_sizes = sorted_groups[first]
            second_rows, second_sizes = sorted_groups[second]
            stops = np.repeat(np.cumsum(second_sizes), first_sizes)
            if is_unordered := is_symmetric and first == second:
                # Only copies of a row pair with the row itself.
                starts = np.arange(len(stops)) + (problem.samples[first].counts is None)
            else:
                starts = stops - np.repeat(second_sizes, first_sizes)
            rows = first_rows, second_rows
            yield _SlotPair(slots[0], len(slots), is_unordered, rows, starts, stops)


def _sort_by_group(labels: Indices, group_count: int, runtime: Runtime) -> tuple[Indices, Indices]:
    """Return the rows in the order of their groups, and each group's number of rows."""
    is_sorted = (labels[1:] >= labels[:-1]).all()
    order = np.arange(len(labels)) if is_sorted else argsort_stable(labels, runtime)
    return order, np.bincount(labels, minlength=group_count)


def _get_multiplicities(rows: Rows) -> Array:
    return np.broadcast_to(1.0, len(rows)) if rows.multiplicities is None else rows.multiplicities


def _draw_between(cumulative: Floats, starts: Any, stops: Any, uniforms: Floats) -> Indices:
    """Pick an index in each range, in proportion to the increments of `cumulative`."""
    targets = cumulative[starts] + uniforms * (cumulative[stops] - cumulative[starts])
    return np.asarray(np.minimum(cumulative.searchsorted(targets, "right"), stops) - 1)
