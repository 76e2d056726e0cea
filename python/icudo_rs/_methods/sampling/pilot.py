"""The pilot estimates the sampling variance from the influence of a few anchors.

An anchor's mean over random inner samples, which fill the other slots, is a noisy estimate of its
conditional mean. Anchors are drawn from strata of the ordered rows, which narrow to single rows in
the tails.

Estimates the kernel's conditional mean given one row, which is called an anchor.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from icudo_rs import _core
from icudo_rs._base import checks
from icudo_rs._base.types import TINY, Array, Floats, Indices
from icudo_rs._base.vectors import average_rows
from icudo_rs._designs.design import NetStrata
from icudo_rs._errors.influence import Influence, InfluenceSquares
from icudo_rs._kernels.evaluator import CachedSamplerFactory, Evaluator
from icudo_rs._methods.estimator import SecondOrderVariance, validate_value_range
from icudo_rs._methods.extreme_values import Subsample
from icudo_rs._methods.sampling.pilot_size import PILOT_SIZES, PilotSize, count_anchor_slots
from icudo_rs._methods.sampling.strata import StratifiedRows
from icudo_rs._methods.second_order import MixedDifferences, evaluate_probes
from icudo_rs._methods.statistic import Linearization

# The stretch of inner samples. It and the tail strata apply until the kernel appears bounded.
INNER_STRETCH = 0.5
# A kernel counts as bounded, or light-tailed, if no value lies this many standard deviations from
# the center. More stretch helps heavy tails and hurts light ones; any other kernel gets 1. `make
# calibration ONLY=evaluations` checks the trade-off.
BOUNDED_Z_SCORE, BOUNDED_STRETCH = 4.0, 0.4
LIGHT_TAIL_Z_SCORE, LIGHT_TAIL_STRETCH = 10.0, 0.7
# If outliers contribute this fraction of the variance, they get up to this probability per slot.
DOMINANT_VARIANCE_FRACTION, MAX_TAIL_PROBABILITY = 0.99, 0.5
# The weights of inner samples are normalized to a mean of 1. That is nearly unbiased only if at
# least this many of them contain no outlier.
MIN_BULK_INNER_SAMPLES = 8
# The pilot's variance is unreliable if fewer values than this differ from the median.
MIN_EVENTS = 16
# If this fraction of the values differ from the median, events are not rare.
COMMON_EVENT_FRACTION = 0.9


@dataclass(frozen=True)
class AnchorMeans:
    """The conditional means of one sample's anchors."""

    # The row boundaries of the anchors' strata, and the fraction of the positions in each stratum.
    edges: Indices
    fractions: Floats
    # Whether each stratum lies among the outliers.
    is_outlier: Array
    # Groups × 2 halves × anchors × k: the mean minus the center.
    means: Floats

    def compute_influence(self, size: int, order: int, linear: Linearization) -> Influence:
        """Return the anchors' influence, with counts that represent a sample of `size` rows."""
        halves = linear.project(self.means) * (order / size)
        group_means = self.fractions[None] @ halves
        # Centering a group on its mean removes the variance of that mean. An extra entry, the
        # group's deviation from the mean of all groups, restores it.
        between_groups = group_means - average_rows(group_means)
        entries = np.concatenate([halves - group_means, between_groups], axis=2)
        counts = size * np.concatenate(
            [self.fractions, [len(group_means) / (len(group_means) - 1)]]
        )
        first, second = entries.transpose(1, 0, 3, 2)
        return Influence(size, order, first, second, counts)

    def is_dominated(self, fraction: float = DOMINANT_VARIANCE_FRACTION) -> bool:
        """Return whether the outliers contribute over `fraction` of the variance of some value."""
        means = self.means.mean(axis=(0, 1))
        squares = self.fractions[:, None] * (means - np.median(means, axis=0)) ** 2
        return bool(np.any(squares[self.is_outlier].sum(axis=0) > fraction * squares.sum(axis=0)))

    @cached_property
    def effects(self) -> Floats:
        """Each stratum's mean minus the overall mean (anchors × k)."""
        means = average_rows(self.means.reshape(-1, *self.means.shape[2:]))
        return np.asarray(means - self.fractions @ means)


class DeviationSummary(NamedTuple):
    """The deviations of the observed values from the center. An event is a nonzero deviation."""

    mean_square: Floats
    mean_absolute_deviation: Floats
    event_probability: Floats
    event_count: Floats


class Pilot:
    """Estimates the variance terms, a center for the kernel's values, and a stretch for the net."""

    def __init__(
        self, evaluator: Evaluator, samples: Sequence[StratifiedRows], rng: np.random.Generator
    ) -> None:
        self.evaluator = evaluator
        self.level = -1
        self.center: Floats | None = None
        self.anchors: list[AnchorMeans] = []
        # The anchors' influence in each sample, from the last call of `estimate_variance_terms`.
        self.influence: list[Influence] = []
        self.probes: MixedDifferences | None = None
        # Subsamples of the tuples evaluated in each run.
        self.subsamples: list[Subsample] = []
        # For each evaluated chunk (groups × k), the maximum of |value − center|.
        self.max_deviations: list[Floats] = []
        self.low: Floats | float = math.inf
        self.high: Floats | float = -math.inf
        # The mean of (value − center)².
        self.mean_square: Floats | float = 0.0
        # The mean of |value − center| over events: 0 if they are common, inf if none occurred.
        self.event_size: Floats | float = math.inf
        self.too_few_events: np.ndarray | bool = True
        self._is_bounded = False
        self._stretch = 1.0
        self._is_dominated = [False] * len(samples)
        self.samples = samples
        self._rng = rng
        # The last result of `estimate_variance_terms`, until the next run.
        self._cached_terms: tuple[list[InfluenceSquares], SecondOrderVariance | None] | None = None

    def run(self, level: int) -> None:
        """Replace the current estimates by those of a new pilot of size `EFFORTS[level]`."""
        size = PILOT_SIZES[level]
        strata = self.build_inner_strata(size.inner_count)
        results = [self._evaluate_anchors(sample, strata, size) for sample in range(len(strata))]
        self.anchors = [anchors for anchors, _ in results]
        summary = DeviationSummary(*average_rows(np.array([sums for _, sums in results])))
        self.probes = evaluate_probes(self.evaluator, size.probes, checks.draw_seed(self._rng))
        assert self.center is not None
        self.subsamples += [self.probes.select_subsample(self.center)] if self.probes else []
        max_deviation = np.maximum(self.high - self.center, self.center - self.low)
        self.too_few_events = len(results) * summary.event_count < MIN_EVENTS
        self.mean_square = summary.mean_square
        event_size = summary.mean_absolute_deviation / (summary.event_probability + TINY)
        self.event_size = np.where(summary.event_count > 0, event_size, math.inf)
        deviation = np.where(self.too_few_events, -1.0, np.sqrt(self.mean_square))
        self._is_bounded = bool((max_deviation <= BOUNDED_Z_SCORE * deviation).all())
        is_light_tailed = (max_deviation <= LIGHT_TAIL_Z_SCORE * deviation).all()
        unbounded_stretch = LIGHT_TAIL_STRETCH if is_light_tailed else 1.0
        self._stretch = BOUNDED_STRETCH if self._is_bounded else unbounded_stretch
        self._is_dominated = [
            bool(anchors.is_outlier.any()) and anchors.is_dominated() for anchors in self.anchors
        ]
        self.level, self._cached_terms = level, None

    def reorder_rows(self, evaluator: Evaluator, samples: Sequence[StratifiedRows]) -> None:
        """Rerun the pilot on reordered `samples`, with the same center and level."""
        evaluator.evaluations = self.evaluator.evaluations
        self.evaluator, self.samples, self._is_bounded = evaluator, samples, False
        self.run(self.level)

    @property
    def outliers_dominate(self) -> bool:
        return any(self._is_dominated)

    def count_outlier_ends(self) -> list[int]:
        """Count, for each sample, the ends of its order whose outliers dominate the variance.

        The count is 0 unless outliers contribute over half of it; then 2 if some are low, else 1.
        """
        counts = [0] * len(self.samples)
        for sample, anchors in enumerate(self.anchors):
            counts[sample] = anchors.is_dominated(1 / 2) * (
                1 + bool(self.samples[sample].low_tails)
            )
        return counts

    def build_inner_strata(self, inner_count: int) -> NetStrata:
        """Return the strata from which to draw `inner_count` inner samples per anchor."""
        other_slots = max(sum(self.evaluator.kernel.orders) - 1, 1)
        bulk_probability = (MIN_BULK_INNER_SAMPLES / inner_count) ** (1 / other_slots)
        tail_probability = min(1 - bulk_probability, MAX_TAIL_PROBABILITY)
        return self._build_strata(0.0 if self._is_bounded else INNER_STRETCH, tail_probability)

    def build_net_strata(self) -> NetStrata:
        """Return the strata for the estimate's net, given the tails that the pilot observed."""
        return self._build_strata(self._stretch, MAX_TAIL_PROBABILITY)

    def _build_strata(self, stretch: float, tail_probability: float) -> NetStrata:
        samples = zip(self.samples, self.evaluator.expansions, self._is_dominated, strict=True)
        slots = sum(self.evaluator.kernel.orders)
        return [
            sample.allocate_strata(
                expansion, stretch, slots, not self._is_bounded, tail_probability * dominated
            )
            for sample, expansion, dominated in samples
        ]

    def estimate_variance_terms(
        self, linear: Linearization
    ) -> tuple[list[InfluenceSquares], SecondOrderVariance | None]:
        """Return the sampling variance's first-order term by sample, and its second-order term."""
        # Only a gradient changes from round to round.
        if self._cached_terms is None or linear.gradient is not None:
            sizes, orders = self.evaluator.sizes, self.evaluator.kernel.orders
            samples = zip(self.anchors, sizes, orders, strict=False)
            self.influence = [anchors.compute_influence(n, d, linear) for anchors, n, d in samples]
            squares = [influence.sum_squares() for influence in self.influence]
            self._cached_terms = (
                squares,
                self.probes.estimate_variance(linear) if self.probes else None,
            )
        return self._cached_terms

    def _evaluate_anchors(
        self, sample: int, strata: NetStrata, size: PilotSize
    ) -> tuple[AnchorMeans, Floats]:
        """Return one sample's anchor means, and the fields of `DeviationSummary` as array rows."""
        kernel = self.evaluator.kernel
        stratified, expansion = self.samples[sample], self.evaluator.expansions[sample]
        rows = stratified.compute_anchor_edges(expansion, size.anchors)
        centers, edges = (rows[1:] + rows[:-1]) / 2, expansion.get_first_positions(rows)
        is_outlier = (centers < sum(stratified.low_tails)) | (
            centers > rows[-1] - sum(stratified.high_tails)
        )
        fractions = (edges[1:] - edges[:-1]) / edges[-1]
        inner_count = size.inner_count if sum(kernel.orders) > 1 else 1
        tuples_per_anchor = inner_count * count_anchor_slots(kernel)[sample]
        per_group = 2 * len(fractions) * tuples_per_anchor
        max_groups = VALUES_PER_CHUNK // (per_group * math.prod(self.evaluator.shape))
        groups = min(1 << max(max_groups.bit_length() - 1, 0), size.groups)
        arguments = strata, kernel.orders, kernel.symmetric, sample, edges.tolist()
        make_sampler = CachedSamplerFactory(
            _core.anchors_sampler, *arguments, (groups, inner_count)
        )
        means, subsamples, summary = [], [], np.zeros((len(DeviationSummary._fields), 1))
        for _ in range(size.groups // groups):
            job = (checks.draw_seed(self._rng), 0, groups * per_group)
            values, weights = self.evaluator.evaluate_jobs(make_sampler, [job])
            # The core overwrites `values` with deviations, and `weights` with weights in the mean.
            values, k = np.ascontiguousarray(values), values.shape[1]
            self.center, anchor_means, ranges, sums = _core.summarise_visit(
                values.ravel(), weights, fractions, (groups, size.groups), self.center
            )
            self._update_range(ranges.reshape(groups, k, 2), self.center)
            means.append(anchor_means.reshape(groups, 2, len(fractions), k))
            sums = sums.reshape(k, -1).T
            _, distances, probabilities, events = sums
            # If nearly every value is an event, none is rare, and their size is not needed.
            if events.min() >= COMMON_EVENT_FRACTION * len(values):
                distances[:] = probabilities[:] = 0.0
            summary = summary + sums
            sampler = make_sampler(job[0])
            subsamples.append(
                Subsample.from_sampler(self.evaluator, sampler, values, self.center, weights)
            )
        self.subsamples.append(Subsample.concatenate(subsamples))
        return AnchorMeans(rows, fractions, is_outlier, np.concatenate(means)), summary

    def _update_range(self, group_ranges: Floats, center: Floats) -> None:
        low, high = group_ranges[..., 0], group_ranges[..., 1]
        self.low = np.minimum(self.low, low.min(axis=0))
        self.high = np.maximum(self.high, high.max(axis=0))
        validate_value_range(self.high / 2 - self.low / 2)
        self.max_deviations.append(np.maximum(high - center, center - low))


VALUES_PER_CHUNK = 2**20


class ConditionalMeans(NamedTuple):
    # K × anchors: the mean minus the center. Then, for each value, the maximum of |value − center|.
    means: Floats
    max_deviation: Floats
    subsample: Subsample


def estimate_conditional_means(
    evaluator: Evaluator,
    strata: NetStrata,
    sample: int,
    inner_count: int,
    rng: np.random.Generator,
    anchor_positions: Indices,
    fractions: Floats,
    center: Floats,
) -> ConditionalMeans:
    """Estimate the kernel's mean given each anchor, from `inner_count` inner samples.

    Each anchor represents its entry of `fractions` of all positions. `inner_count` is a power of 2.
    """
    kernel = evaluator.kernel
    tuples_per_anchor, means, subsamples = inner_count * count_anchor_slots(kernel)[sample], [], []
    max_deviation = np.zeros_like(center)
    step = max(VALUES_PER_CHUNK // (8 * tuples_per_anchor * len(center)), 1)
    arguments = strata, kernel.orders, kernel.symmetric, sample
    for start in range(0, len(anchor_positions), step):
        chunk = anchor_positions[start : start + step]
        sampler = CachedSamplerFactory(_core.partners_sampler, *arguments, chunk, inner_count)
        job = checks.draw_seed(rng), 0, len(chunk) * tuples_per_anchor
        values, weights = evaluator.evaluate_jobs(sampler, [job])
        values -= center
        max_deviation = np.maximum(max_deviation, np.abs(values).max(axis=0))
        weights = weights.reshape(len(chunk), tuples_per_anchor)
        by_anchor = values.reshape(*weights.shape, -1)
        means.append(np.einsum("apk,ap->ka", by_anchor, weights) / tuples_per_anchor)
        weights = (weights * (fractions[start : start + step, None] / tuples_per_anchor)).ravel()
        subsamples.append(
            Subsample.from_sampler(evaluator, sampler(job[0]), values, center, weights)
        )
    return ConditionalMeans(np.hstack(means), max_deviation, Subsample.concatenate(subsamples))
