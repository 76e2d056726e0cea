"""The second-order variance of a pairwise statistic, from all pairs of a random subsample."""

import numpy as np

from icudo_rs._base.types import Indices
from icudo_rs._input.rows import Rows
from icudo_rs._methods.statistic import Problem
from icudo_rs._methods.tiles.outliers import MIN_OUTLIER_PROBES, build_outlier_correction
from icudo_rs._methods.tiles.pair_kernel import BlockPositions, require_finite
from icudo_rs._methods.tiles.pair_statistics import PairStatistic

SUBSAMPLE_ROWS = 1024


def sample_rows(rows: Rows, size: int, rng: np.random.Generator) -> Indices:
    """Draw at most `size` row indices in random order, in proportion to their multiplicities."""
    if rows.weights is not None:
        cumulative = np.cumsum(rows.weights)
        indices: Indices = cumulative.searchsorted(rng.random(size) * cumulative[-1])
        # A weighted row is never paired with itself.
        return indices[np.sort(np.unique(indices, return_index=True)[1])]
    indices = rng.choice(rows.size, min(size, rows.size), replace=False)
    return indices if rows.counts is None else rows.counts.cumsum().searchsorted(indices, "right")


def estimate_second_order(
    problem: Problem, pairwise: PairStatistic, rng: np.random.Generator
) -> tuple[float, int]:
    """Return the second-order variance of a single mean, and the evaluation count."""
    runtime, samples = problem.runtime, problem.samples
    starts, size = np.cumsum([0, *pairwise.sizes]), SUBSAMPLE_ROWS // len(samples)
    subsamples = [
        sample_rows(r, size, rng) + start for r, start in zip(samples, starts, strict=False)
    ]
    # An outlier among so few rows would count for far too much.
    if outliers := build_outlier_correction(pairwise, SUBSAMPLE_ROWS**2, runtime):
        subsamples = [rows[np.isin(rows, outliers.inlier_rows)] for rows in subsamples]
        pairwise = pairwise.select_rows(outliers.inlier_rows, outliers.inlier_counts)
    if min(map(len, subsamples)) < pairwise.min_block_size:
        return 0.0, 0
    ends = np.cumsum([0, *map(len, subsamples)])
    block = BlockPositions(
        np.concatenate(subsamples), [ends[index : index + 2] for index in range(len(subsamples))]
    )
    moments = pairwise.compute_moments(block, runtime)
    residual = moments.residual[0, :, 0, 0].clip(0) * pairwise.estimate_inflation(
        np.ones(1), runtime
    )
    evaluations = moments.evaluations
    # Outlier probes ignore multiplicities. The jackknife includes the outliers in any case.
    if outliers and all(rows.multiplicities is None for rows in samples):
        evaluations += outliers.run_probes(MIN_OUTLIER_PROBES, rng, runtime)
        residual += outliers.estimate_residual(np.ones(1)).clip(0)
    factors = pairwise.compute_second_order_factors([rows.effective_size for rows in samples])
    return float(require_finite(factors @ residual * pairwise.value_scales[0] ** 2)), evaluations
