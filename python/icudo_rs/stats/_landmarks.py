"""Decides whether a permutation test uses landmarks, and fits them.

Each kernel's landmarks come from a separate pool, drawn independently of the sample labels and of
the pairing. Any statistic of their features then has an exact level.
"""

from collections.abc import Sequence

import numpy as np

from icudo_rs._base.runtime import Runtime
from icudo_rs._estimation.planner import FAST_SECONDS
from icudo_rs._methods.landmarks.pivots import RANKS, PivotedCholesky, choose_pool_size, draw_pool
from icudo_rs._methods.tiles.pair_kernel import PairKernel
from icudo_rs.stats._permutation import DEFAULT_SECONDS

# With fewer rows, or fewer evaluations for each row and kernel, bins are thinned instead.
_MIN_ROWS, MIN_EVALUATIONS_PER_ROW = 512, 16
# The largest fraction of the variance of the kernel's pairs that a good fit leaves unexplained.
_MAX_MISFIT = 1e-3
# By kernel count: the rank to reach even if the fit is good, since a large sample can reveal a
# difference in a feature of small variance.
_MIN_RANKS = {1: 192, 2: 96}
POOL_ROWS, _HOLDOUT_ROWS = 4096, 384


def choose_landmarks(
    kernels: Sequence[PairKernel],
    pair_seconds: float,
    max_evaluations: int | None,
    rng: np.random.Generator,
    runtime: Runtime,
    budget_fraction: float,
) -> list[PivotedCholesky] | None:
    """Return each kernel's landmarks, or None if the test should use all pairs or thin its bins.

    Landmarks use at most `budget_fraction` of an explicit `max_evaluations`.
    """
    row_count = kernels[0].row_count
    pair_count = row_count * (row_count - 1) // 2
    if (
        pair_count
        <= (FAST_SECONDS[0] / pair_seconds if max_evaluations is None else max_evaluations)
        or row_count < _MIN_ROWS
    ):
        return None
    if (
        budget := compute_kernel_budget(kernels, max_evaluations)
    ) < MIN_EVALUATIONS_PER_ROW * row_count:
        return None
    budget = budget if max_evaluations is None else int(budget_fraction * budget)
    fitted = fit_landmarks(kernels, row_count, budget, max_evaluations is not None, rng, runtime)
    if max_evaluations is None and pair_count * pair_seconds <= DEFAULT_SECONDS:
        return fitted if all(map(_is_good_fit, fitted)) else None
    return fitted


def compute_kernel_budget(kernels: Sequence[PairKernel], max_evaluations: int | None) -> int:
    """Return the evaluation budget of each kernel."""
    if max_evaluations is None:
        return int(DEFAULT_SECONDS / sum(kernel.seconds for kernel in kernels))
    return max_evaluations // len(kernels)


def fit_landmarks(
    kernels: Sequence[PairKernel],
    row_count: int,
    budget: int,
    use_full_budget: bool,
    rng: np.random.Generator,
    runtime: Runtime,
) -> list[PivotedCholesky]:
    """Return each kernel's landmarks for `row_count` rows, of which it may hold a subsample.

    Each kernel uses at most `budget` evaluations, and stops at a good fit unless `use_full_budget`.
    """
    min_rank, fitted = _MIN_RANKS[len(kernels)], []
    for kernel in kernels:
        size = choose_pool_size(
            row_count, min(16 * (budget // row_count), POOL_ROWS, row_count // 4)
        )
        random_rows = rng.choice(kernel.row_count, min(size, kernel.row_count), replace=False)
        pool = draw_pool(kernel.tables, random_rows, rng, runtime)
        pivots = PivotedCholesky(
            kernel, pool, min(_HOLDOUT_ROWS, len(random_rows) // 4), rng, runtime
        )
        # The independence test checks its features against the kernel afterwards.
        growth_budget = budget - pivots.holdout_cost * (len(kernels) == 2)
        # Each step has a fixed cost, so the small ranks are skipped.
        for rank in RANKS[RANKS.index(32) :]:
            pivots.grow(rank, growth_budget, row_count)
            # At this residual, the statistic is within 0.1 standard deviations of the complete one.
            if (
                pivots.rank < rank
                or pivots.compute_residual_trace_fraction() * row_count < 0.1
                or 4 * rank > len(pool.rows)
            ):
                break
            if not use_full_budget and rank >= min_rank and _is_good_fit(pivots):
                break
        fitted.append(pivots)
    return fitted


def _is_good_fit(pivots: PivotedCholesky) -> bool:
    return pivots.estimate_relative_error(pivots.rank) <= _MAX_MISFIT
