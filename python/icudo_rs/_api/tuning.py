"""Choosing ICUDO's levels and strength from a pilot."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from icudo_rs._api.components import (
    count_cubes_in_budget,
    expand_corners,
    make_corner_bits,
    require_finite,
    split_into_batches,
    sum_components,
)
from icudo_rs._api.kernel_means import label_samples, make_mean_statistic
from icudo_rs._base import checks
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Floats, Indices, NanPolicy, Seed
from icudo_rs._designs import arrays
from icudo_rs._designs.grouping import PARTITION_METHODS, make_grouper
from icudo_rs._designs.icudo import ICUDO, ArrayPlan, plan_array
from icudo_rs._designs.ordering import SCALES
from icudo_rs._kernels.evaluator import Evaluator
from icudo_rs._kernels.kernel import KernelLike

# Above this many levels, one more gains too little to justify a pilot of a partial array.
_MAX_PARTIAL_LEVELS = 13
# The paper compares full arrays. A partial array must predict this many times less variance.
_PARTIAL_MARGIN = 1.4


def tune(
    kernel: KernelLike,
    *samples: Any,
    m: int,
    partition: str = "auto",
    scale: str = "none",
    max_evaluations: int = 2**19,
    rng: Seed = None,
    nan_policy: NanPolicy = "raise",
    workers: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> ICUDO:
    """Find the ICUDO design with the least predicted variance for a budget of `m` tuples.

    More levels leave less variance within cells; more strength removes more of the variance
    between them. A pilot measures both for each strength, with the most levels that fit `m`, and
    with fewer where those would use more of `m`. At small budgets it also tries a weaker array at
    a high index, which is most of a stronger array with more levels. That displaces a stronger
    design only if it predicts at least 1.4 times less variance.

    Parameters
    ----------
    kernel : Kernel or callable
        Of order at most 12 over all samples. Several values count equally, whatever their scale.
    *samples : array_like or Sample
    m : int
        The budget that the design will be used with.
    partition, scale : str
        As in `designs.ICUDO`, except that `partition` must be a method.
    max_evaluations : int
        The maximum number of tuples that the pilot evaluates.
    rng, nan_policy, workers, progress, executor
        As in `ustat`.

    Returns
    -------
    designs.ICUDO
        With its levels and strength set. Pass it with the same `m`.

    References
    ----------
    Kong and Zheng, "Design based incomplete U-statistics", section 2.1.

    Examples
    --------
    >>> import numpy as np, icudo_rs as ic
    >>> x = np.random.default_rng(0).normal(2, 1, 10_000)
    >>> design = ic.tune(ic.kernels.product(3), x, m=500, rng=0)
    >>> design.levels, design.strength
    (22, 2)
    """
    m = checks.parse_integer(m, "m")
    checks.parse_choice(partition, "partition", PARTITION_METHODS)
    checks.parse_choice(scale, "scale", SCALES)
    with Runtime(workers, progress, executor) as runtime:
        problem = make_mean_statistic(kernel, len(samples)).build_problem(
            label_samples(samples), nan_policy, runtime
        )
        rows, sizes, orders = problem.samples, problem.sizes, problem.kernel.orders
        full = _list_full_arrays(sizes, orders, m)
        plans = full + [plan for plan in _iter_partial_arrays(sizes, orders, m) if plan not in full]
        cube_count = count_cubes_in_budget(max_evaluations, sum(orders), 2 * len(plans))
        generator = checks.make_generator(rng)
        groupers = [
            make_grouper(x, partition, scale, generator, runtime, "partition") for x in rows
        ]
        evaluator, variances = None, []
        for plan in plans if len(plans) > 1 else []:
            grouped = [group(levels) for group, levels in zip(groupers, plan.levels, strict=True)]
            permuted = [sample.permuted for sample in grouped]
            if evaluator is None or permuted != evaluator.samples:
                evaluator = problem.build_evaluator(permuted)
            bounds = [sample.get_offsets() for sample in grouped]
            variances.append(_predict_variance(plan, evaluator, bounds, cube_count, generator))
    best = plans[0]
    if variances:
        table = require_finite(np.array(np.broadcast_arrays(*variances)))
        min_variance = np.where(table > 0, table, np.inf).min(axis=0)
        scores = dict(zip(plans, (table / min_variance).sum(axis=1), strict=True))
        best = min(plans, key=scores.__getitem__)
        if best not in full:
            stronger = min((p for p in full if p.strength > best.strength), key=scores.__getitem__)
            best = stronger if scores[stronger] <= _PARTIAL_MARGIN * scores[best] else best
    levels = best.levels if len(set(best.levels)) > 1 else best.levels[0]
    return ICUDO(levels, best.strength, partition=partition, scale=scale)


def _list_full_arrays(sizes: Sequence[int], orders: Sequence[int], m: int) -> list[ArrayPlan]:
    """Return the candidate full-array plans for budget `m`, in order of decreasing strength."""
    plans: list[ArrayPlan] = []
    for strength in range(sum(orders), 0, -1):
        plan = plan_array(sizes, orders, [None] * len(sizes), strength, m)
        if plans and (max(plan.levels) == 1 or plan.levels == plans[-1].levels):
            continue
        plans.append(plan)
        for max_levels in range(max(plan.levels) - 1, max(1, max(plan.levels) - 4), -1):
            levels = [min(max_levels, count) for count in plan.levels]
            if arrays.count_min_rows(np.repeat(levels, orders).tolist(), strength) <= m:
                smaller_plan = plan_array(sizes, orders, levels, strength, m)
                if smaller_plan.count > 1.15 * plans[-1].count:
                    plans.append(smaller_plan)
    return plans


def _iter_partial_arrays(
    sizes: Sequence[int], orders: Sequence[int], m: int
) -> Iterator[ArrayPlan]:
    """Yield, for each strength, a plan of cosets of the smallest stronger array above `m` rows."""
    slot_count = sum(orders)
    for strength in range(slot_count - 1, 0, -1):
        for levels in range(2, min(*sizes, _MAX_PARTIAL_LEVELS) + 1):
            if levels ** (strength + 1) > m and _has_cosets(levels, slot_count, strength):
                if 2 * levels**strength <= m:
                    yield plan_array(sizes, orders, [levels] * len(sizes), strength, m)
                break


def _has_cosets(levels: int, slot_count: int, strength: int) -> bool:
    """Return whether `levels` cosets of the array form an array of strength `strength + 1`."""
    # One more column exists iff each prime power in `levels` is at least `slot_count`.
    return (
        strength == slot_count - 1
        or arrays.count_min_rows([levels] * (slot_count + 1), 2) == levels**2
    )


def _predict_variance(
    plan: ArrayPlan,
    evaluator: Evaluator,
    bounds: Sequence[Indices],
    cube_count: int,
    rng: np.random.Generator,
) -> Floats:
    """Return the predicted design variance of each kernel output under `plan`.

    Two draws from each cell of a cube of cells give the variance within cells, and their product
    gives the components of the cell means.
    """
    orders = evaluator.kernel.orders
    columns = np.repeat(plan.levels, orders)
    within: Any = 0.0
    components: Any = 0.0
    for start, stop in split_into_batches(cube_count, len(columns)):
        # Stratified levels keep the outermost groups, which often matter most, in proportion.
        shape = (2, len(columns), stop - start)
        strata = rng.permuted(np.broadcast_to(np.arange(stop - start), shape), axis=2)
        levels = ((strata + rng.random(shape)).T * (columns[:, None] / shape[2])).astype(np.int64)
        cells = expand_corners(np.minimum(levels, columns[:, None] - 1))
        first, second = (_sample_cells(evaluator, bounds, cells, rng) for _ in range(2))
        if first is None or second is None:
            continue
        with np.errstate(over="ignore", invalid="ignore"):
            within = within + np.square(first - second).mean(axis=0).sum(axis=0) / 2
            components = components + sum_components(first, second)
    if np.ndim(within) == 0:
        return np.array([np.finfo(float).max ** 0.5])
    inflation = [
        _compute_inflation(plan, columns.tolist(), size) for size in range(len(columns) + 1)
    ]
    between = np.take(inflation, make_corner_bits(len(columns)).sum(axis=1)) @ components
    variance: Floats = (within + np.maximum(between, 0)) / cube_count / plan.count
    return variance


def _compute_inflation(plan: ArrayPlan, columns: list[int], size: int) -> float:
    """Return the variance of a term in `size` slots under `plan`, relative to independent cells."""
    levels, strength = columns[0], plan.strength
    row_count = plan.count // plan.copies
    if size <= strength or row_count == math.prod(columns):
        return 0.0
    if len(set(columns)) > 1 or row_count != levels**strength:
        return 1.0
    single_copy = _compute_aliasing(levels, strength, size)
    if not _has_cosets(levels, len(columns), strength):
        return single_copy
    # Cosets are drawn without replacement from the stronger array.
    stronger = _compute_aliasing(levels, strength + 1, size) / levels
    full_count, remainder = divmod(plan.copies, levels)
    between_cosets = (single_copy - stronger) * remainder * (levels - remainder) / (levels - 1)
    return (stronger * (full_count * levels**2 + remainder**2) + between_cosets) / plan.copies


def _compute_aliasing(levels: int, strength: int, size: int) -> float:
    """Return the variance inflation of an index-1 array, for a term in `size` slots.

    Each word of the dual code on these slots aliases one contrast.
    """
    words = sum(
        (-1) ** i * math.comb(size, i) * (levels ** (size - strength - i) - 1)
        for i in range(size - strength)
    )
    return float(words * levels**strength / (levels - 1) ** size)


def _sample_cells(
    evaluator: Evaluator, bounds: Sequence[Indices], cells: Indices, rng: np.random.Generator
) -> Floats | None:
    """Return weight × kernel on one random tuple of distinct rows from each of `cells`.

    The result is None if no cell contains such a tuple.
    """
    groups = cells.reshape(-1, cells.shape[2]).T.copy()
    rows, weights = np.empty_like(groups), np.ones(groups.shape[1])
    first_slot = 0
    for starts, order in zip(bounds, evaluator.kernel.orders, strict=True):
        slots, sizes = range(first_slot, first_slot + order), np.diff(starts)
        for slot in slots:
            unused = sizes[groups[slot]] - (groups[first_slot:slot] == groups[slot]).sum(axis=0)
            weights *= np.maximum(unused, 0) * (len(sizes) / (starts[-1] - (slot - first_slot)))
            rows[slot] = starts[groups[slot]] + (rng.random(len(unused)) * unused).astype(np.int64)
        for earlier in reversed(slots):
            later = slice(earlier + 1, slots.stop)
            rows[later] += (groups[later] == groups[earlier]) & (rows[later] >= rows[earlier])
        first_slot += order
    is_valid = weights > 0
    if not is_valid.any():
        return None
    kernel_values = evaluator.evaluate_tuples(rows.T[is_valid])
    values = np.zeros((len(weights), kernel_values.shape[1]))
    with np.errstate(over="ignore"):
        values[is_valid] = kernel_values * weights[is_valid, None]
    return values.reshape(*cells.shape[:2], -1)
