"""Kong and Zheng's design: an orthogonal array over groups of similar rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, ClassVar

import numpy as np

from icudo_rs import _core
from icudo_rs._base import checks
from icudo_rs._base.pickles import set_public_module
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Indices
from icudo_rs._designs import arrays
from icudo_rs._designs.design import (
    Design,
    DesignFitter,
    FittedDesign,
    SamplingFrame,
    bisect_largest,
    require_budget,
    validate_tuple_count,
)
from icudo_rs._designs.grouping import (
    PARTITION_METHODS,
    GroupedSample,
    group_by_labels,
    make_grouper,
)
from icudo_rs._designs.ordering import SCALES
from icudo_rs._input.conversion import encode_labels
from icudo_rs._input.read import read_arguments
from icudo_rs._input.rows import Rows
from icudo_rs._input.sample import get_known_length


@dataclass(frozen=True)
class ArrayPlan:
    """The orthogonal array that fits a budget."""

    # One for each sample.
    levels: tuple[int, ...]
    strength: int
    copies: int
    count: int


@set_public_module("icudo_rs.designs")
@dataclass(frozen=True, eq=False)
class ICUDO(Design):
    """Incomplete U-statistic based on division and orthogonal arrays.

    Each sample is split into groups of similar rows. Each row of a randomly permuted orthogonal
    array names one group for every slot, and one tuple is drawn from those groups. Weights allow
    for unequal groups, so no row is dropped.

    Parameters
    ----------
    levels : int or sequence of int, optional
        The number of groups, or one number for each sample. By default, the most that fit `m`.
        The array then takes the largest index that fits `m`, or index 1 if `m` is left out.
    strength : int, optional
        How many slots at a time are balanced; all of them by default. See `icudo_rs.tune`.
    debias : bool
        Draw distinct rows, which is unbiased for the U-statistic. If false, a row may repeat
        within a tuple, which is unbiased for the V-statistic.
    partition : str or array_like
        A method of `icudo_rs.partition`, or a label for each row. For several samples, give a
        list with the labels or the method of each. Labels fix the levels.
    scale : {"none", "standard", "rank"}
        How columns are compared when rows are grouped.

    References
    ----------
    Kong and Zheng, "Design based incomplete U-statistics".

    Examples
    --------
    >>> import icudo_rs as ic
    >>> design = ic.designs.ICUDO(levels=5, strength=2)
    >>> ic.draw(range(100), order=3, design=design, rng=0).indices.shape
    (25, 3)
    """

    levels: int | Sequence[int] | None = None
    strength: int | None = None
    debias: bool = True
    partition: Any = "auto"
    scale: str = "none"

    _refines: ClassVar[bool] = True

    def __post_init__(self) -> None:
        store = partial(object.__setattr__, self)
        if self.levels is not None:
            store("levels", arrays.read_levels(self.levels))
        if self.strength is not None:
            store("strength", checks.parse_integer(self.strength, "strength", 1, checks.MAX_ORDER))
        store("debias", checks.parse_flag(self.debias, "debias"))
        store("partition", _read_partition(self.partition))
        checks.parse_choice(self.scale, "scale", SCALES)
        store(
            "_refines",
            self.levels is None and any(isinstance(p, str) for p in self._list_partitions()),
        )

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, ICUDO) and self._get_comparison_key() == other._get_comparison_key()
        )

    def __hash__(self) -> int:
        return hash(self._get_comparison_key())

    def _get_comparison_key(self) -> tuple[object, ...]:
        partitions = tuple(
            p if isinstance(p, str) else p.tobytes() for p in self._list_partitions()
        )
        return self.levels, self.strength, self.debias, partitions, self.scale

    def _list_partitions(self) -> tuple[str | Indices, ...]:
        return self.partition if isinstance(self.partition, tuple) else (self.partition,)

    def _get_replicate_size(self, frame: SamplingFrame) -> int | None:
        if not self.debias:
            raise ValueError(
                "design=ICUDO(debias=False) estimates the V-statistic, so ustat's errors would not "
                "hold; use debias=True, or call incomplete"
            )
        if not self._refines:
            return None
        label_arrays = (p for p in self._list_partitions() if not isinstance(p, str))
        groups = max((int(labels.max()) + 1 for labels in label_arrays), default=1)
        return min(max(256, groups ** sum(frame.orders)), checks.MAX_TUPLES)

    def _is_divisible(self) -> bool:
        return False

    def _prepare(
        self, frame: SamplingFrame, rng: np.random.Generator, runtime: Runtime
    ) -> DesignFitter:
        (samples, orders), sizes = frame, frame.sizes
        partitions = self._resolve_partitions(samples)
        fixed_levels = self._resolve_fixed_levels(samples, partitions)
        strength = sum(orders) if self.strength is None else self.strength
        if strength > sum(orders):
            raise ValueError(f"strength must be at most the order, {sum(orders)}, not {strength}")

        # Grouping is deferred to the first fit, so that an invalid budget is rejected before that
        # work.
        @cache
        def get_groupers() -> list[Callable[[int], GroupedSample]]:
            return [
                make_grouper(rows, partition_spec, self.scale, rng, runtime, "partition")
                if isinstance(partition_spec, str)
                else cache(partial(group_by_labels, rows, partition_spec))
                for rows, partition_spec in zip(samples, partitions, strict=True)
            ]

        def fit_budget(m: int | None) -> FittedDesign:
            plan = plan_array(sizes, orders, fixed_levels, strength, m)
            grouped = [group(n) for group, n in zip(get_groupers(), plan.levels, strict=True)]
            runs = [sample.runs for sample in grouped]
            sampler = partial(
                _core.icudo_sampler, sizes, orders, runs, strength, plan.copies, self.debias
            )
            shown = plan.levels if len(set(plan.levels)) > 1 else plan.levels[:1]
            description = f"icudo ({' × '.join(map(str, shown))} levels, strength {strength})"
            return FittedDesign(
                [sample.permuted for sample in grouped], sampler, plan.count, description
            )

        return fit_budget

    def _resolve_partitions(self, samples: Sequence[Rows]) -> list[str | Indices]:
        """Return, for each sample, a partition method or the labels of its retained rows."""
        if isinstance(self.partition, str):
            return [self.partition] * len(samples)
        if len(self._list_partitions()) != len(samples):
            raise ValueError(
                f"partition must list the labels or the method of each of the {len(samples)} "
                f"samples, not of {len(self._list_partitions())}"
            )
        return [
            partition_spec
            if isinstance(partition_spec, str)
            else _select_retained_labels(rows, partition_spec)
            for rows, partition_spec in zip(samples, self._list_partitions(), strict=True)
        ]

    def _resolve_fixed_levels(
        self, samples: Sequence[Rows], partitions: Sequence[str | Indices]
    ) -> list[int | None]:
        """Return each sample's level count as set by `levels` or labels, or None if it is free."""
        fixed_levels: list[int | None] = (
            [*self.levels] if isinstance(self.levels, Sequence) else [self.levels] * len(samples)
        )
        if len(fixed_levels) != len(samples):
            raise ValueError(
                f"levels must be one number, or one for each of the {len(samples)} samples, "
                f"not {len(fixed_levels)} numbers"
            )
        for index, (rows, partition_spec, levels) in enumerate(
            zip(samples, partitions, fixed_levels, strict=True)
        ):
            if not isinstance(partition_spec, str):
                fixed_levels[index] = groups = int(partition_spec.max()) + 1
                if levels not in (None, groups):
                    raise ValueError(
                        f"levels is {levels}, but partition has {groups} labels for {rows.name}; "
                        "leave levels out"
                    )
            elif levels is not None and levels > rows.size:
                raise ValueError(
                    f"levels must be at most the {rows.size:,} rows of {rows.name}, not {levels:,}"
                )
        return fixed_levels


def plan_array(
    sizes: Sequence[int],
    orders: Sequence[int],
    fixed_levels: Sequence[int | None],
    strength: int,
    m: int | None,
) -> ArrayPlan:
    """Choose the free levels and the index. With `m`, the array has at most that many tuples."""
    if None in fixed_levels:
        m = require_budget(m, "ICUDO without levels", ", or set levels")
        levels = _maximize_levels(sizes, orders, fixed_levels, strength, m)
    else:
        levels = tuple(filter(None, fixed_levels))
    columns = _repeat_levels_by_slot(levels, orders)
    min_rows = arrays.count_min_rows(columns, strength)
    index_one_rows = arrays.count_index_one_rows(columns, strength)
    validate_tuple_count(min_rows, "this ICUDO design", "lower levels or strength")
    if min_rows > index_one_rows and min_rows > (m or 0):
        hint = f"index {min_rows // index_one_rows} (pass m={min_rows})"
        raise arrays.make_unavailable_array_error(columns[0], len(columns), strength, 1, hint)
    if m is not None and min_rows > m:
        nearest = arrays.find_max_levels(min(sizes), len(columns), strength, m)
        raise ValueError(
            f"m={m:,} is too small for levels={levels if len(set(levels)) > 1 else levels[0]} at "
            f"strength={strength}; pass m={min_rows} or more, or use levels={nearest}"
        )
    copies = 1 if m is None else m // min_rows
    return ArrayPlan(levels, strength, copies, min_rows * copies)


def _maximize_levels(
    sizes: Sequence[int],
    orders: Sequence[int],
    fixed_levels: Sequence[int | None],
    strength: int,
    m: int,
) -> tuple[int, ...]:
    """Return the largest level counts whose orthogonal array has at most `m` rows."""

    def cap_levels(max_levels: int) -> tuple[int, ...]:
        return tuple(
            level_count or min(max_levels, size)
            for level_count, size in zip(fixed_levels, sizes, strict=True)
        )

    limit = min(max(sizes), arrays.MAX_LEVELS)
    factorial = cap_levels(
        bisect_largest(
            1, limit, lambda n: math.prod(_repeat_levels_by_slot(cap_levels(n), orders)) <= m
        )
    )
    if strength == sum(orders):
        return factorial
    # Below full strength, levels that differ would need their common multiple.
    common = math.lcm(*filter(None, fixed_levels))
    min_free_size = min(
        size for level_count, size in zip(fixed_levels, sizes, strict=True) if level_count is None
    )
    max_levels = arrays.find_max_levels(min_free_size, sum(orders), strength, m)
    merged = cap_levels(max_levels // common * common or 1)
    if arrays.count_min_rows(_repeat_levels_by_slot(merged, orders), strength) > m:
        return factorial
    return max(
        merged, factorial, key=lambda levels: math.prod(_repeat_levels_by_slot(levels, orders))
    )


def _repeat_levels_by_slot(levels: Sequence[int], orders: Sequence[int]) -> list[int]:
    return [count for count, order in zip(levels, orders, strict=True) for _ in range(order)]


def _read_partition(partition: Any) -> str | Indices | tuple[str | Indices, ...]:
    """Validate `partition`: a method, a label array, or a sequence with one for each sample."""
    if isinstance(partition, tuple | list) and 0 < len(partition) <= checks.MAX_ORDER:
        are_methods = all(
            isinstance(entry, str) and entry in PARTITION_METHODS for entry in partition
        )
        if are_methods or any(get_known_length(entry) is not None for entry in partition):
            return tuple(map(_read_one_partition, partition))
    return _read_one_partition(partition)


def _read_one_partition(partition: Any) -> str | Indices:
    if isinstance(partition, str):
        return checks.parse_choice(partition, "partition", PARTITION_METHODS)
    (rows,) = read_arguments([{"partition": partition}], ["label"], "raise")
    labels = rows.arrays[0].copy()
    labels.flags.writeable = False
    return labels


def _select_retained_labels(rows: Rows, labels: Indices) -> Indices:
    """Return the label codes of the rows that were not omitted."""
    if rows.row_indices is None and len(labels) == len(rows):
        return labels
    if rows.row_indices is not None and len(labels) > max(rows.row_indices[-1], len(rows)):
        return encode_labels(labels[rows.row_indices], "partition")
    raise ValueError(
        f"partition must have a label for each row of {rows.name}, omitted rows included, "
        f"but it has {len(labels):,}" + (f" for {len(rows):,}" if rows.row_indices is None else "")
    )
