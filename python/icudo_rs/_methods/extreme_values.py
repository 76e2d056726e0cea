"""Accounts for extreme values that the estimate's own tuples have not sampled.

A pilot, a probe or a symmetry check can observe such a value, so each retains a subsample of its
tuples. The estimate is left unchanged, to stay unbiased, but its error includes that value.

Recombination evaluates tuples that contain several rare rows, before the sample draws one.

Rare rows can reinforce each other, as in a product. Such tuples are too rare to be sampled, yet
contribute much of the mean. So child tuples are built from the rows of two large terms.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from icudo_rs import _core
from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._kernels.evaluator import Evaluator

SUBSAMPLE_SIZE = 16
# A term counts as unsampled if it exceeds the estimate's largest term by this ratio.
UNSAMPLED_RATIO = 2.0


class Subsample(NamedTuple):
    """A weighted subset of an auxiliary sample of tuples, with their values."""

    evaluator: Evaluator
    # Tuples × slots, and tuples × k.
    positions: Indices
    values: Floats
    # For each tuple: its weight in the auxiliary sample's mean, and how many tuples it represents.
    weights: Floats
    counts: Floats

    @classmethod
    def from_sampler(
        cls,
        evaluator: Evaluator,
        sampler: _core.Sampler,
        deviations: Floats,
        center: Floats,
        weights: Floats,
    ) -> Subsample:
        """Select tuples with probability proportional to (weight × deviation)²."""
        terms = np.multiply(deviations, weights[:, None], order="C")
        selected, counts = _core.subsample(terms, SUBSAMPLE_SIZE)
        rows = np.array(selected, np.int64)
        values = deviations.take(rows, axis=0) + center
        return cls(evaluator, sampler.tuples_at(selected), values, weights[rows], np.array(counts))

    @classmethod
    def concatenate(cls, subsamples: Sequence[Subsample]) -> Subsample:
        if len(subsamples) == 1:
            return subsamples[0]
        evaluators, *arrays = zip(*subsamples, strict=True)
        return cls(evaluators[0], *map(np.concatenate, arrays))

    def is_unsampled(self, center: Floats, peak: Floats, weights: Floats | float) -> Array:
        """Return whether each term is far above `peak`, the estimate's largest term."""
        return np.asarray(np.abs(self.values - center) * weights > UNSAMPLED_RATIO * peak)

    def estimate_unsampled_variance(
        self, center: Floats, peak: Floats, tuple_count: int, weights: Floats | float = 1.0
    ) -> Floats:
        """Return the squared total of the unsampled terms, and its uncertainty (2 × k).

        The estimate has `tuple_count` tuples, and would give the subsample's tuples the `weights`.
        `peak` is its maximum of |weight × (value − center)|. Both samples together estimate each
        term's frequency (Veach and Guibas 1995), and a count c has a mean square of about c² + 2c.
        """
        deviations, weights = np.abs(self.values - center), np.reshape(weights, (-1, 1))
        fractions = self.weights[:, None]
        terms = deviations * fractions / (1 + fractions * tuple_count / weights)
        terms = np.where(self.is_unsampled(center, peak, weights), terms, 0.0)
        total = self.counts @ terms
        return np.array([total**2, 2 * total * terms.max(axis=0, initial=0)])


# The fraction of children that contain the rare rows of both parents. They represent one event.
JOINT_FRACTION = 1 / 4


class Recombination(NamedTuple):
    """Child tuples, each built from the rows of two parent tuples."""

    # Tuples × slots, and the indices of each one's two parents (2 × tuples).
    tuples: Indices
    parents: Indices
    # The number drawn, including those dropped for containing a row twice.
    drawn_count: int

    @classmethod
    def from_parents(
        cls, parents: Indices, orders: Sequence[int], count: int, rng: np.random.Generator
    ) -> Recombination:
        """Draw `count` children by uniform crossover of random pairs of at least two `parents`."""
        first = rng.integers(len(parents), size=count)
        second = (first + rng.integers(1, len(parents), count)) % len(parents)
        children, is_valid, start = parents[first], np.ones(count, bool), 0
        for order in orders:
            slots, start = slice(start, start + order), start + order
            others = rng.permuted(parents[second, slots], axis=1)
            np.copyto(children[:, slots], others, where=rng.random(others.shape) < 0.5)
            is_valid &= np.diff(np.sort(children[:, slots], axis=1), axis=1).all(axis=1)
        return cls(children[is_valid], np.array([first, second])[:, is_valid], count)

    def select(self, indices: Indices) -> Recombination:
        return self._replace(tuples=self.tuples[indices], parents=self.parents[:, indices])

    def to_subsample(
        self,
        evaluator: Evaluator,
        values: tuple[Floats, Floats, Floats],
        center: Floats,
        mean_square: Floats,
        observed_frequencies: Floats | float = 0.0,
    ) -> Subsample:
        """Weight the children by their estimated frequency in the population of tuples.

        `values` are those of some typical tuples, of the parents, and of the children. A parent
        with deviation y that accounts for `mean_square` has the frequency `mean_square` / y², or
        `observed_frequencies` if that is higher.
        """
        baseline, parents, children = values
        deviations, parent_deviations = np.abs(children - center), np.abs(parents - center)
        with np.errstate(all="ignore"):
            implied = np.nan_to_num(mean_square / parent_deviations**2)
            by_parent = implied.clip(observed_frequencies, 1)[self.parents]
            typical = np.median(np.abs(baseline), axis=0)
            parent_sizes = parent_deviations[self.parents] / typical
            frequencies = _estimate_frequencies(deviations / typical, parent_sizes, by_parent)
            largest = np.nan_to_num(deviations**2 / mean_square).argmax(axis=1)
        weights = frequencies[np.arange(len(children)), largest]
        counts = np.full(len(children), 1 / (JOINT_FRACTION * self.drawn_count))
        return Subsample(
            evaluator, evaluator.map_rows_to_positions(self.tuples), children, weights, counts
        )


def _estimate_frequencies(sizes: Floats, parent_sizes: Floats, frequencies: Floats) -> Floats:
    """Estimate each child's frequency from its parents'. Sizes are multiples of a typical value.

    A child with only some of its parents' rare rows is more common than the product of their
    `frequencies`. It then follows the power law through the larger parent.
    """
    power = np.log(sizes) / np.log(parent_sizes.max(axis=0))
    power_law = np.where(power > 1, frequencies.min(axis=0) ** power, 0.0)
    return np.asarray(np.maximum(frequencies.prod(axis=0), power_law) / 2)
