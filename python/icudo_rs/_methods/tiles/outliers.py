"""Outliers of an unbounded kernel, whose contribution is estimated separately.

One pair of outliers can outweigh all other pairs, yet random blocks would seldom contain it. So
blocks use only the inliers.

Inliers are represented by a stratified subsample when they are paired with outliers.

Under a heavy tail, the rows just below the outlier threshold contribute the most. A simple random
sample would seldom contain them, and would miss both their mean and their variance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Floats, Indices
from icudo_rs._designs.outliers import OUTLIER_THRESHOLD
from icudo_rs._errors.influence import InfluenceSquares, compute_mean_and_error
from icudo_rs._errors.moments import compute_satterthwaite_dof
from icudo_rs._methods.estimator import DesignVariance, Measurement, SecondOrderVariance
from icudo_rs._methods.tiles.center_distances import CenterDistances
from icudo_rs._methods.tiles.pair_kernel import BlockPositions, require_finite
from icudo_rs._methods.tiles.pair_statistics import PairStatistic, project_covariance

MIN_OUTLIER_PROBES, _MAX_PROBES = 8, 256
_MIN_PROBE_ROWS, _DEFAULT_PROBE_ROWS = 8, 192


def build_outlier_correction(
    pairwise: PairStatistic, budget: int, runtime: Runtime
) -> OutlierCorrection | None:
    """Return as many outliers as a third of `budget` can probe, or None if there are none."""
    # More outliers than this are paired often enough in random blocks.
    max_outliers = 2 * math.isqrt(sum(pairwise.sizes))
    max_rows = math.isqrt(budget // (6 * MIN_OUTLIER_PROBES)) // len(pairwise.sizes)
    if max_rows <= _MIN_PROBE_ROWS:
        return None
    outliers, by_sample = [], []
    for sample, n in enumerate(pairwise.sizes):
        unbounded = [kernel for kernel in pairwise.kernels if not kernel.is_bounded]
        tables = [t for k in unbounded for t in (k.tables[sample], k.scores) if t is not None]
        distances = (CenterDistances(table, runtime) for table in tables)
        table_scores = [table.compute_outlier_scores() for table in distances if table.has_outliers]
        scores = np.max(table_scores, axis=0) if table_scores else np.zeros(0)
        by_sample.append(scores)
        outliers.append(
            _select_outliers(
                scores, min(max_outliers, n // 4, max_rows - _MIN_PROBE_ROWS, 3 * max_rows // 4)
            )
        )
    if not (count := max(map(len, outliers))):
        return None
    return OutlierCorrection(
        pairwise, outliers, by_sample, min(max(_DEFAULT_PROBE_ROWS, count), max_rows - count)
    )


def _select_outliers(scores: Floats, max_count: int) -> Indices:
    """Return the indices of at most `max_count` rows with outlying `scores`."""
    if len(scores) == 0:
        return np.zeros(0, np.int64)
    # Twice the largest excluded score, so that a cluster of outliers is not split. Under a heavy
    # tail that may be below the default threshold, where pairs are also large and seldom sampled.
    threshold = 2 * np.partition(scores, -max_count - 1)[-max_count - 1]
    if np.count_nonzero(scores > OUTLIER_THRESHOLD) <= max_count:
        threshold = min(threshold, OUTLIER_THRESHOLD)
    return np.flatnonzero(scores > threshold)


class OutlierCorrection:
    """Estimates the outliers' contribution to a statistic from random probes.

    A probe represents the inliers by a few random rows with large counts. It computes the statistic
    with all outliers and with none, and takes the difference.

    The copies of a row pair with each other, which adds a bias proportional to their count. The two
    halves of a probe have twice that bias, and so remove it (Quenouille's jackknife).
    """

    def __init__(
        self,
        pairwise: PairStatistic,
        outliers: Sequence[Indices],
        scores: Sequence[Floats],
        probe_rows: int,
    ) -> None:
        starts = np.cumsum([0, *pairwise.sizes[:-1]])
        self._pairwise = pairwise
        self._outlier_rows = [rows + start for rows, start in zip(outliers, starts, strict=True)]
        self.inlier_counts = [
            n - len(rows) for n, rows in zip(pairwise.sizes, outliers, strict=True)
        ]
        # The stacked indices of the inliers.
        self.inlier_rows = np.delete(
            np.arange(sum(pairwise.sizes)), np.concatenate(self._outlier_rows)
        )
        self._strata = [
            stratify_inliers(
                rows,
                sample_scores[rows - start] if len(sample_scores) else None,
                probe_rows,
                len(excluded),
            )
            for rows, start, sample_scores, excluded in zip(
                np.split(self.inlier_rows, np.cumsum(self.inlier_counts[:-1])),
                starts,
                scores,
                outliers,
                strict=True,
            )
        ]
        # The outliers' contributions to the means, scatter and residuals of each probe.
        self._differences: list[tuple[Floats, ...]] = []

    def plan_probes(self, pairs: int, budget: int) -> tuple[int, int]:
        """Return the probe count for a round of `pairs`, and a bound on their evaluations."""
        outlier_count = sum(map(len, self._outlier_rows))
        strata = [stratum for by_sample in self._strata for stratum in by_sample]
        full_size = sum(stratum.draw_count for stratum in strata)
        half_size = sum(stratum.half_draw_count for stratum in strata)
        probe_cost = sum(
            math.comb(size + outlier_count, 2) + math.comb(size, 2)
            for size in (full_size, half_size, half_size)
        )
        probe_count = min(
            max(pairs // (4 * probe_cost), 1), budget // (3 * probe_cost), _MAX_PROBES
        )
        probe_count = probe_count if self._differences else max(probe_count, MIN_OUTLIER_PROBES)
        return probe_count, probe_count * probe_cost

    def run_probes(self, probe_count: int, rng: np.random.Generator, runtime: Runtime) -> int:
        """Run `probe_count` probes, and return the evaluation count."""
        inliers, halves = zip(
            *(draw_inliers(strata, probe_count, rng) for strata in self._strata), strict=True
        )
        (halved, half_cost), (full, full_cost) = (
            self._compute_contributions(rows, runtime) for rows in (halves, inliers)
        )
        # The scatter squares each row's bias, so the halves have four times as much of that.
        self._differences.append(
            tuple(
                a + (a - (b[:probe_count] + b[probe_count:]) / 2) / (ratio - 1)
                for a, b, ratio in zip(full, halved, (2, 4, 2), strict=True)
            )
        )
        return full_cost + half_cost

    def _compute_contributions(
        self, inliers: Sequence[InlierSubsample], runtime: Runtime
    ) -> tuple[list[Floats], int]:
        """Return an entry of `_differences` before bias correction, and the evaluation count."""
        all_rows, inliers_only = (
            self._pairwise.compute_moments(self._build_blocks(inliers, outliers), runtime)
            for outliers in (self._outlier_rows, [rows[:0] for rows in self._outlier_rows])
        )
        require_finite(all_rows.square)
        self._last_probes = all_rows
        differences = [a - b for a, b in zip(all_rows[:3], inliers_only[:3], strict=True)]
        return differences, all_rows.evaluations + inliers_only.evaluations

    def _build_blocks(
        self, inliers: Sequence[InlierSubsample], outliers: Sequence[Indices]
    ) -> BlockPositions:
        """Return one block per probe: its `inliers`, followed by all `outliers`."""
        order, counts, edges, position = [], [], [], 0
        for (inlier_rows, inlier_counts), appended in zip(inliers, outliers, strict=True):
            probe_count, width = inlier_rows.shape
            order.append(np.hstack([inlier_rows, np.tile(appended, (probe_count, 1))]).ravel())
            counts.append(np.tile(np.append(inlier_counts, np.ones(len(appended))), probe_count))
            edges.append(position + np.arange(probe_count + 1) * (width + len(appended)))
            position += len(order[-1])
        return BlockPositions(np.concatenate(order), edges, np.concatenate(counts))

    def estimate_mean_shift(self) -> Floats:
        """Return the outliers' contribution to the means, in the core's units."""
        return np.asarray(np.concatenate([entry[0] for entry in self._differences]).mean(axis=0))

    def estimate_residual(self, gradient: Floats) -> Floats:
        """Return the outliers' contribution to each term's residual variance."""
        return project_covariance(
            np.concatenate([entry[2] for entry in self._differences]).mean(0), gradient
        )

    def add_errors(self, inliers: Measurement, gradient: Floats) -> Measurement:
        """Return the measurement of the `inliers`, with the outliers' variance added."""
        assert inliers.design is not None and inliers.second_order is not None
        means, scatter, _ = map(np.concatenate, zip(*self._differences, strict=True))
        factors = self._pairwise.compute_second_order_factors(self._pairwise.sizes)
        second_order = max(float(factors @ self.estimate_residual(gradient)), 0.0)
        # A sampled jackknife has the second-order term subtracted once. The outliers' part of it
        # is added beforehand, so that it stays as it would in an exact result.
        influence = []
        contributions = zip(
            inliers.influence,
            *compute_mean_and_error(project_covariance(scatter, gradient)),
            strict=True,
        )
        for sample_influence, extra, noise in contributions:
            size, order, total, error, _ = sample_influence.sum_squares()
            total = total + max(extra, 0.0) + second_order / len(self.inlier_counts)
            influence.append(InfluenceSquares(size, order, total, np.hypot(error, noise)))
        variances = [inliers.design.variance[0], (means @ gradient).var(ddof=1) / len(means)]
        degrees_of_freedom = float(
            compute_satterthwaite_dof(
                variances, [inliers.design.degrees_of_freedom, len(means) - 1]
            )
        )
        return inliers._replace(
            influence=influence,
            moments=self._last_probes.compute_influence_moments(gradient, self._pairwise.sizes),
            second_order=SecondOrderVariance(inliers.second_order.term + second_order),
            design=DesignVariance(np.array([sum(variances)]), degrees_of_freedom),
        )


# The ratio between the sizes of successive tails.
_TAIL_RATIO = 4
_MIN_STRATUM_DRAWS = 4


class InlierStratum(NamedTuple):
    rows: Indices
    # The number of rows that one probe draws.
    draw_count: int

    @property
    def half_draw_count(self) -> int:
        """The number of draws at which each row pairs with twice as many copies of itself."""
        return round(len(self.rows) * self.draw_count / (2 * len(self.rows) - self.draw_count))


class InlierSubsample(NamedTuple):
    # (probes, positions), and the number of inliers that each position represents.
    rows: Indices
    counts: Floats


def stratify_inliers(
    rows: Indices, scores: Floats | None, size: int, outlier_count: int
) -> list[InlierStratum]:
    """Split `rows` into strata by outlier `scores`, for probes of at most `size` rows."""
    cuts: list[int] = []
    tail_size, max_cuts = len(rows) // _TAIL_RATIO, size // _MIN_STRATUM_DRAWS - 2
    while scores is not None and size < len(rows) and len(cuts) < max_cuts:
        if tail_size < max(outlier_count, 2 * _MIN_STRATUM_DRAWS):
            break
        cuts.append(len(rows) - tail_size)
        tail_size //= _TAIL_RATIO
    if scores is not None and cuts:
        rows = rows[np.argsort(scores, kind="stable")]
    (inner, *outer), strata = np.split(rows, cuts), []
    for tail_rows in outer:
        # Even sizes can be halved. The innermost stratum gets a double allocation and the rest.
        strata.append(
            InlierStratum(tail_rows, min(size // (len(cuts) + 2) // 2 * 2, len(tail_rows)))
        )
    remaining = size - sum(stratum.draw_count for stratum in strata)
    return [InlierStratum(inner, min(remaining // 2 * 2, len(inner))), *strata]


def draw_inliers(
    strata: Sequence[InlierStratum], probe_count: int, rng: np.random.Generator
) -> tuple[InlierSubsample, InlierSubsample]:
    """Return the probes, and all their first halves followed by all their second halves."""
    full, halves = [], []
    for stratum in strata:
        rows = np.array(
            [rng.choice(stratum.rows, stratum.draw_count, False) for _ in range(probe_count)]
        )
        full.append(rows)
        halves.append(
            np.vstack([rows[:, : stratum.half_draw_count], rows[:, -stratum.half_draw_count :]])
        )
    return _concatenate_strata(strata, full), _concatenate_strata(strata, halves)


def _concatenate_strata(
    strata: Sequence[InlierStratum], draws: Sequence[Indices]
) -> InlierSubsample:
    widths = [rows.shape[1] for rows in draws]
    counts = np.divide([len(stratum.rows) for stratum in strata], widths)
    return InlierSubsample(np.hstack(draws), np.repeat(counts, widths))
