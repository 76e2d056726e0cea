"""The tasks that a worker runs on one block."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from icudo_rs._base.types import Floats, Indices
from icudo_rs._dask.blocking_variance import (
    INLIER_SAMPLE_SIZE,
    PROBE_EVALUATIONS,
    BlockVarianceEstimator,
    Outlier,
    compute_outlier_interactions,
    find_outliers,
)
from icudo_rs._dask.chunks import Chunk, PartitionReader, concatenate_chunks, take_rows
from icudo_rs._dask.shuffle import deserialize_block
from icudo_rs._dask.source import SampleArguments
from icudo_rs._designs.expansion import compute_log_distinct_fraction
from icudo_rs._estimation.interval_shapes import IntervalInputs, collect_interval_inputs
from icudo_rs._estimation.options import LazyGenerator, Settings
from icudo_rs._estimation.planner import Planner
from icudo_rs._estimation.rounds import RunOutcome, run_rounds
from icudo_rs._input.input_array import InputArray
from icudo_rs._input.row_options import read_row_options
from icudo_rs._input.rows import Rows
from icudo_rs._methods.estimator import Measurement, SecondOrderVariance
from icudo_rs._methods.statistic import Combine, Problem, Statistic

# The default evaluation limit is divided by the block count, up to this divisor.
_MAX_BUDGET_DIVISOR = 16
_POWERS = (1, 2, 4)


@dataclass(frozen=True)
class BlockTask:
    """The inputs that all blocks share."""

    statistic: Statistic
    readers: Sequence[tuple[SampleArguments, PartitionReader]]
    # The tolerances and limits of one block.
    settings: Settings
    block_count: int
    seed: int
    # For each source, the chunks that every block gets.
    shared: Sequence[Sequence[Chunk]] = ()
    # The minimum evaluations that a block needs.
    min_evaluations: int = 0


class LogWeightSums(NamedTuple):
    """Logarithms of a block's weight sums, since weights can have any scale."""

    # For each of the kernel's samples: Σw, Σw² and Σw⁴. A row with count c is c rows of weight 1.
    samples: Floats
    # The total weight of all tuples.
    tuples: float
    weighted: bool


@dataclass(frozen=True)
class BlockResult:
    outcome: RunOutcome
    evidence: IntervalInputs
    # The component of the second-order term whose two rows could fall in different blocks.
    separable: Floats | float = 0.0
    # The indices of the kernel's samples that every block holds in full.
    shared: frozenset[int] = frozenset()
    # Whether tuples across blocks could take values that none within a block does.
    may_miss_values: bool = False
    outliers: Sequence[Outlier] = ()
    # From the first block only: some inlier rows of each source.
    inliers: Sequence[Sequence[Chunk]] = ()
    weight_sums: LogWeightSums | None = None

    @property
    def measurement(self) -> Measurement:
        return self.outcome.measurements[-1]


def fit_trial_block(
    task: BlockTask, trial_chunks: Sequence[Any], shared: Sequence[Any]
) -> BlockTask:
    """Validate a trial block, and return `task` with fitted parameters such as a bandwidth."""
    block_chunks, shared_chunks = (
        [list(chain.from_iterable(source)) for source in drawn] for drawn in (trial_chunks, shared)
    )
    task, limit = replace(task, shared=shared_chunks), task.settings.max_evaluations
    with _open_block_problem(task, block_chunks) as problem:
        min_evaluations = (
            0
            if limit is None
            else Planner(problem, task.settings).choose_estimator(limit).min_evaluations
        )
        return replace(task, statistic=problem.statistic, min_evaluations=min_evaluations)


def solve_block(task: BlockTask, block_index: int, frame: Any) -> BlockResult:
    """Estimate the statistic on one block, and measure the terms that pooling needs."""
    rng = np.random.default_rng([task.seed, block_index])
    settings = replace(task.settings, lazy_rng=LazyGenerator(rng), start_time=time.perf_counter())
    by_source = zip(deserialize_block(frame, len(task.readers)), task.readers, strict=True)
    block_chunks = [
        [concatenate_chunks(chunks, reader.names)] if chunks else []
        for chunks, (_, reader) in by_source
    ]
    with _open_block_problem(task, block_chunks) as problem:
        if task.block_count == 1:
            outcome = run_rounds(problem, settings)
            return BlockResult(outcome, collect_interval_inputs(problem, outcome))
        if combine := problem.statistic.combine:
            problem = problem.replace_statistic(combine=partial(combine_or_zero, combine))
        limit = settings.max_evaluations
        if limit is None:
            limit = Planner(problem, settings).get_evaluation_limit() // min(
                task.block_count, _MAX_BUDGET_DIVISOR
            )
        reserve = PROBE_EVALUATIONS if limit >= 4 * PROBE_EVALUATIONS + task.min_evaluations else 0
        outcome = run_rounds(problem, replace(settings, max_evaluations=limit - reserve))

        measurement = outcome.measurements[-1]
        shared = frozenset(_find_shared_samples(task, problem))
        estimator = BlockVarianceEstimator(problem, measurement, limit, rng)
        term = estimator.estimate_term()
        separable = estimator.estimate_term_excluding(shared) if shared else term
        measurement = measurement._replace(
            influence=[influence.sum_squares() for influence in measurement.influence],
            second_order=SecondOrderVariance(
                term, measurement.second_order.error if measurement.second_order else 0.0
            ),
            evaluations=estimator.evaluations,
        )
        slots = sum(d for sample, d in enumerate(problem.kernel.orders) if sample not in shared)
        may_miss = slots > 1 and any(map(_may_vary, problem.samples))
        evidence, outcome = (
            collect_interval_inputs(problem, outcome),
            outcome._replace(measurements=[measurement]),
        )
        block = BlockResult(outcome, evidence, separable, shared, may_miss)
        if any(reader.multiplicity_kind for _, reader in task.readers):
            block = replace(
                block, weight_sums=_compute_log_weight_sums(task, block_chunks, problem)
            )
        # Outliers matter only in pairs. A stratified statistic compares ranks, and has none.
        if slots == 1 or problem.statistic.stratified:
            return block
        outliers: list[Outlier] = []
        inliers: list[list[Chunk]] = [[] for _ in block_chunks]
        for sample, chunks in enumerate(block_chunks):
            for chunk in chunks:
                kind = task.readers[sample][1].multiplicity_kind
                chunk_outliers, indices = find_outliers(
                    chunk, kind, block_index, sample, problem.runtime
                )
                outliers += chunk_outliers
                if block_index == 0:
                    inliers[sample].append(_sample_inliers(chunk, indices, rng))
        return replace(block, outliers=outliers, inliers=inliers)


def measure_cross_block_interactions(
    task: BlockTask,
    chosen: Sequence[Outlier],
    inliers: Sequence[Sequence[Chunk]],
    sizes: Sequence[int],
) -> tuple[Floats, Floats] | None:
    """Return the interactions of outlier pairs that span blocks, and their weights."""
    chunks = [
        [*(outlier.row for outlier in chosen if outlier.sample == sample), *inlier_chunks]
        for sample, inlier_chunks in enumerate(inliers)
    ]
    with _open_block_problem(task, chunks, with_multiplicities=False) as problem:
        return compute_outlier_interactions(problem.build_evaluator(), chosen, sizes, task.seed)


@contextmanager
def _open_block_problem(
    task: BlockTask, block_chunks: Sequence[Sequence[Chunk]], with_multiplicities: bool = True
) -> Iterator[Problem]:
    """Yield the problem on `block_chunks` and the shared rows. Errors get a note about blocks."""
    try:
        with task.settings.create_runtime() as runtime:
            sources = zip(task.readers, block_chunks, task.shared, strict=True)
            groups = []
            multiplicities: dict[str, list[InputArray | None]] = {}
            for index, ((arguments, reader), chunks, shared_chunks) in enumerate(sources):
                chunk = concatenate_chunks([*chunks, *shared_chunks], reader.names)
                if reader.multiplicity_kind:
                    entries = multiplicities.setdefault(
                        reader.multiplicity_kind, [None] * len(block_chunks)
                    )
                    entries[index] = chunk.pop()
                groups.append(arguments.restore(chunk))
            options = {
                name: tuple(entries)
                for name, entries in multiplicities.items()
                if with_multiplicities
            }
            row_options = read_row_options(options, len(block_chunks))
            yield task.statistic.build_problem(
                groups, "raise", runtime, row_options, is_full_dataset=False
            )
    except Exception as error:
        error.add_note(
            f"This arose in one of {task.block_count:,} random block(s) of the Dask data, to "
            "which any "
            "row numbers refer. For larger blocks, raise Dask's setting icudo.block-size."
        )
        raise


def _find_shared_samples(task: BlockTask, problem: Problem) -> set[int]:
    """Return the indices of the samples that every block holds in full."""
    if len(task.shared) == len(problem.samples):
        return {sample for sample, chunks in enumerate(task.shared) if chunks}
    # One source made a sample of each class, and at most one of them is shared.
    row_count = sum(len(chunk[0]) for chunk in task.shared[0])
    return set(
        [index for index, sample in enumerate(problem.samples) if len(sample) == row_count][:1]
    )


def _compute_log_weight_sums(
    task: BlockTask, block_chunks: Sequence[Sequence[Chunk]], problem: Problem
) -> LogWeightSums:
    """Return the block's log weight sums, on the scale of the input weights."""
    samples, orders = problem.samples, problem.kernel.orders
    sums = np.log(
        [[r.size if r.weights is None else (r.weights**p).sum() for p in _POWERS] for r in samples]
    )
    log_distinct_fraction = sum(map(compute_log_distinct_fraction, samples, orders))
    weighted = False
    for index, (_, reader) in enumerate(task.readers):
        if reader.multiplicity_kind == "weights":
            # Reading may have rescaled the weights. One source may have made several samples.
            raw_weights = np.concatenate(
                [chunk[-1].values for chunk in (*block_chunks[index], *task.shared[index])]
            )
            source_sums = sums[index : index + 1] if len(samples) == len(block_chunks) else sums
            ratio = (raw_weights / raw_weights.max()).sum() / np.exp(source_sums[:, 0]).sum()
            source_sums += np.multiply(_POWERS, np.log(raw_weights.max()) + np.log(ratio))
            weighted = True
    return LogWeightSums(sums, log_distinct_fraction + float(sums[:, 0] @ orders), weighted)


def _sample_inliers(chunk: Chunk, outlier_indices: Indices, rng: np.random.Generator) -> Chunk:
    inliers = np.delete(np.arange(len(chunk[0])), outlier_indices)
    return take_rows(
        chunk, rng.choice(inliers, min(len(inliers), INLIER_SAMPLE_SIZE), replace=False)
    )


def _may_vary(rows: Rows) -> bool:
    return not rows.is_numeric or any((array != array[0]).any() for array in rows.arrays)


def combine_or_zero(combine: Combine, means: Floats) -> tuple[Any, Floats]:
    """Evaluate `combine`, with 0 where a ratio is undefined on this block alone."""
    try:
        value, gradient = combine(means)
    except ValueError:
        return 0.0, np.zeros_like(means)
    defined = np.isfinite(value)
    return np.where(defined, value, 0.0), np.where(defined, gradient, 0.0)
