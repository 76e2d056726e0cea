"""Computes an estimate from Dask collections. Only a small shared sample reaches the driver."""

import math
import time
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import numpy as np

from icudo_rs._base import checks
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Floats
from icudo_rs._dask.block import (
    BlockResult,
    BlockTask,
    fit_trial_block,
    measure_cross_block_interactions,
    solve_block,
)
from icudo_rs._dask.blocking_variance import EVALUATIONS_PER_PAIR, select_outliers
from icudo_rs._dask.chunks import list_ranked_indices
from icudo_rs._dask.pooling import PooledBlocks
from icudo_rs._dask.scheduler import Scheduler
from icudo_rs._dask.shuffle import (
    draw_shared_rows,
    draw_trial_block,
    plan_blocks,
    shuffle_into_blocks,
)
from icudo_rs._dask.source import count_omitted_rows, scan_sample, wrap_literal
from icudo_rs._designs.design import bisect_largest
from icudo_rs._errors.variance import compute_jackknife
from icudo_rs._estimation.errors import compute_errors, compute_goal_ratio
from icudo_rs._estimation.estimate import Estimate
from icudo_rs._estimation.options import Settings
from icudo_rs._estimation.report import build_estimate
from icudo_rs._estimation.rounds import RunOutcome
from icudo_rs._input.row_options import RowOptions
from icudo_rs._methods.statistic import ArgumentGroups, Combine, Statistic

# Fraction of the target design variance for sampling within blocks. Blocking gets the rest.
_WITHIN_BLOCK_VARIANCE_FRACTION = 0.7
# Evaluations reserved for pairs of outliers.
_OUTLIER_PAIR_BUDGET = 2**13


def solve_by_blocks(
    statistic: Statistic,
    groups: ArgumentGroups,
    options: RowOptions | None,
    settings: Settings,
    runtime: Runtime,
) -> Estimate:
    """Shuffle the rows into random blocks, estimate each block, and pool the results."""
    runtime.unit = "tasks"
    scheduler = Scheduler(runtime)
    ranked = list_ranked_indices(statistic.kinds, statistic.kernel.ranked)
    multiplicities = _list_multiplicities(options, len(groups))
    sources = [
        scan_sample(group, statistic.stratified, settings.nan_policy, scheduler, ranked, entry)
        for group, entry in zip(groups, multiplicities, strict=True)
    ]
    split = plan_blocks(sources, settings.rng)
    trial_seed, shuffle_seed, seed = checks.draw_seeds(settings.rng, 3)
    readers = [(source.arguments, source.reader) for source in sources]
    block_settings = _make_block_settings(settings, split.block_count, scheduler)
    task = BlockTask(statistic, readers, block_settings, split.block_count, seed)
    trial_rows = (
        draw_trial_block(sources, split, trial_seed),
        draw_shared_rows(sources, split, trial_seed),
    )
    (task,) = scheduler.compute([dask.delayed(fit_trial_block)(wrap_literal(task), *trial_rows)])
    _validate_budget(settings.max_evaluations, split.block_count, max(task.min_evaluations, 1))
    statistic = task.statistic

    def run_blocks(task: BlockTask) -> list[BlockResult]:
        block_frames = shuffle_into_blocks(sources, split, shuffle_seed, scheduler.shuffle_method)
        solve_task, shared_task = dask.delayed(solve_block), wrap_literal(task)
        return scheduler.compute(
            [solve_task(shared_task, index, frame) for index, frame in enumerate(block_frames)]
        )

    blocks = run_blocks(task)
    pool, extra_evaluations = PooledBlocks(blocks, split.block_rows, statistic), 0
    if not np.isfinite(statistic.linearize(pool.means).values).all():
        names = ", ".join(name for group in groups for name in group)
        raise ValueError(
            f"{names} leave nothing to compare: no pair that counts was seen in any block; "
            "check for constant columns, and for data without events"
        )
    counts = [[int(rows.sum()) for rows in source.counts.values()] for source in sources]
    sizes = list(map(sum, counts))
    omitted_rows = count_omitted_rows(sources)
    if split.block_count == 1:
        outcome, evidence = blocks[0].outcome, blocks[0].evidence
        return build_estimate(statistic, outcome, sizes, settings, evidence, omitted_rows)
    block_evaluations = [block.measurement.evaluations for block in blocks]
    block_limit = block_settings.max_evaluations
    remaining_budget = block_limit and block_limit - max(block_evaluations)
    can_rerun = remaining_budget is None or remaining_budget >= max(task.min_evaluations, 1)
    if statistic.combine and pool.needs_common_gradient() and can_rerun:
        # Each block runs again, on the tangent of the ratio at the pooled means.
        tangent = partial(_evaluate_tangent, statistic.combine, pool.means)
        linear = statistic._replace(combine=tangent)
        rerun_settings = replace(block_settings, max_evaluations=remaining_budget)
        blocks = run_blocks(replace(task, statistic=linear, settings=rerun_settings))
        pool, extra_evaluations = (
            PooledBlocks(blocks, split.block_rows, statistic),
            sum(block_evaluations),
        )

    evaluation_count = extra_evaluations + sum(block.measurement.evaluations for block in blocks)
    candidates = [outlier for block in blocks for outlier in block.outliers]
    chosen = select_outliers(candidates, (settings.max_evaluations or math.inf) - evaluation_count)
    interactions = None
    if len(chosen) > 1 and blocks[0].inliers:
        arguments = task, chosen, blocks[0].inliers, sizes
        (interactions,) = scheduler.compute(
            [dask.delayed(measure_cross_block_interactions)(*map(wrap_literal, arguments))]
        )
        if interactions is not None:
            extra_evaluations += len(interactions[1]) * EVALUATIONS_PER_PAIR

    measurement, is_degenerate = pool.merge_measurements(min(map(min, counts)), interactions)
    measurement = measurement._replace(evaluations=measurement.evaluations + extra_evaluations)
    jackknife_variance = compute_jackknife(measurement.influence)
    flagged = zip(
        compute_errors(measurement, jackknife_variance), is_degenerate.tolist(), strict=True
    )
    errors = [
        error._replace(degenerate=True, jackknife_ratio=0.0) if flag else error
        for error, flag in flagged
    ]
    stopped_by = None
    if compute_goal_ratio(measurement, errors, settings) > 1:
        causes = (block.outcome.stopped_by for block in blocks)
        stopped_by = next(filter(None, causes), "Dask's setting icudo.block-size")
    ((method, _),) = Counter(block.outcome.description for block in blocks).most_common(1)
    description = f"{split.block_count:,} random blocks, each by {method}"
    outcome = RunOutcome(description, [measurement], [errors], jackknife_variance, stopped_by)
    return build_estimate(statistic, outcome, sizes, settings, pool.merge_evidence(), omitted_rows)


def _list_multiplicities(
    options: RowOptions | None, sample_count: int
) -> list[tuple[str, str, object] | None]:
    """Return each sample's (kind, label, values) of weights or counts; reject other row options."""
    if options is None or not options.specified:
        return [None] * sample_count
    for name in sorted(options.specified - {"weights", "counts"}):
        raise ValueError(
            f"{name} needs all rows in one place, so Dask collections do not take it; call "
            ".compute() on the columns that you need"
        )
    (kind,) = options.specified
    return [
        None if entry is None else (kind, options.describe_entry(kind, index), entry)
        for index, entry in enumerate(options.arrays[kind])
    ]


def _evaluate_tangent(combine: Combine, center: Floats, means: Floats) -> tuple[Any, Floats]:
    """Return the first-order expansion of `combine` about `center`, and its gradient."""
    value, gradient = combine(center)
    return value + ((means - center) @ gradient).reshape(np.shape(value)), gradient


def _compute_block_budget(limit: int, block_count: int) -> int:
    reserve = 0 if block_count == 1 else min(limit // 16, _OUTLIER_PAIR_BUDGET)
    return (limit - reserve) // block_count


def _validate_budget(limit: int | None, block_count: int, min_evaluations: int) -> None:
    """Raise if `limit` gives a block fewer than `min_evaluations`."""
    if limit is not None and _compute_block_budget(limit, block_count) < min_evaluations:
        needed = 1 + bisect_largest(
            limit,
            2 * min_evaluations * block_count,
            lambda n: _compute_block_budget(n, block_count) < min_evaluations,
        )
        raise ValueError(
            f"max_evaluations={limit:,} is too small to share among {block_count:,} block(s); "
            f"raise it to at least {needed:,}"
        )


def _make_block_settings(settings: Settings, block_count: int, scheduler: Scheduler) -> Settings:
    """Return the tolerances and limits per block at which the pooled result meets `settings`."""
    # Dask runs one task per core, and does not limit the threads that a task starts.
    block_settings = replace(
        settings, workers=scheduler.count_threads_per_task(), progress=False, executor=None
    )
    if block_count == 1:
        return block_settings
    if settings.requires_exact:
        raise ValueError(
            "efficiency=1 asks for every tuple, which random blocks of a Dask collection cannot "
            "give; lower efficiency, or call .compute() on data that fit in memory"
        )
    limit, seconds = settings.max_evaluations, settings.max_seconds
    if seconds is not None:
        remaining_seconds = max(seconds - (time.perf_counter() - settings.start_time), 1e-9)
        seconds = remaining_seconds / math.ceil(block_count / scheduler.count_threads())
    # The mean of B blocks has 1 / B of one block's design variance.
    tolerance_factor = math.sqrt(_WITHIN_BLOCK_VARIANCE_FRACTION * block_count)
    return replace(
        block_settings,
        efficiency=1 / (1 + _WITHIN_BLOCK_VARIANCE_FRACTION * (1 / settings.efficiency - 1)),
        atol=None if settings.atol is None else settings.atol * tolerance_factor,
        rtol=None if settings.rtol is None else settings.rtol * tolerance_factor,
        max_evaluations=None
        if limit is None
        else max(_compute_block_budget(limit, block_count), 1),
        max_seconds=seconds,
    )
