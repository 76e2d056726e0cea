"""Kernels that the core evaluates itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np

from icudo_rs._base.types import Array
from icudo_rs._designs.ordering import PermutedSample
from icudo_rs._input.conversion import encode_jointly, encode_labels
from icudo_rs._input.numeric import is_exact_in_float64, to_float64
from icudo_rs._input.rows import Rows, require_numeric
from icudo_rs._kernels.definition import (
    VECTORIZED_COST,
    BoundKernel,
    KernelDefinition,
    repeat_by_slot,
)

InputLayout = Literal["one column", "two columns", "points", "labelled points"]

# On sorted rows a search sums out one of three slots. See src/kernel/midpoint.rs.
_SORTED_VARIANTS = {"symmetry": "midpoint_balance"}
METRICS = ("euclidean", "sqeuclidean", "cityblock", "cosine")


@dataclass(kw_only=True, eq=False, repr=False)
class BuiltInKernel(KernelDefinition):
    # Its name in src/bindings/kernel.rs.
    name: str
    # The call that created the kernel, such as "gini()", for messages.
    call: str
    reads: InputLayout
    parameters: tuple[float, ...] = ()
    column_cost: float = 5e-10

    def __post_init__(self) -> None:
        # A distance compares columns in their own units.
        self.scale = "none" if "points" in self.reads else "rank" if self.ranked else "standard"

    def bind(self, samples: Sequence[PermutedSample]) -> BoundKernel:
        return BoundBuiltIn(self, samples)

    def specialize_for_sorted_rows(self) -> KernelDefinition:
        if self.name not in _SORTED_VARIANTS:
            return self
        name = _SORTED_VARIANTS[self.name]
        return replace(self, name=name, orders=(2,), symmetric=False, cost=VECTORIZED_COST)

    def validate_samples(self, samples: Sequence[Rows]) -> None:
        numeric_arrays = [self._validate_shapes(rows) for rows in samples]
        for rows, arrays in zip(samples, numeric_arrays, strict=True):
            require_numeric(Rows(rows.name, arrays))
            if (
                self.name == "cosine"
                and not stack_float_columns(arrays, rows.name, True).any(axis=1).all()
            ):
                raise ValueError(
                    f"{rows.name} has a row of zeros, which has no direction; drop it or use "
                    "another metric than 'cosine'"
                )

    def _validate_shapes(self, rows: Rows) -> tuple[Array, ...]:
        """Validate the shapes of `rows`, and return the arrays that must be numeric."""
        arrays = rows.arrays
        if self.reads == "labelled points":
            self._require_shape(len(arrays) == 2, rows, "Sample(points, labels)", "tie them so")
            self._require_shape(
                arrays[1].size == len(rows),
                rows,
                "one label for each row",
                "pass Sample(points, labels), in that order",
            )
            arrays = arrays[:1]
        self._require_shape(
            all(array.ndim <= 2 for array in arrays),
            rows,
            "arrays of 1 or 2 axes",
            "flatten each row with reshape(n, -1)",
        )
        columns = sum(array[:1].size for array in arrays)
        if self.reads == "one column" and len(rows):
            self._require_shape(
                columns == 1, rows, "one column", "pass the one that you mean, as in [:, 0]"
            )
        if self.reads == "two columns" and len(rows):
            self._require_shape(
                columns == 2,
                rows,
                "two columns, or Sample(x, y)",
                "join columns with np.column_stack((x, y))",
            )
        return arrays

    def _require_shape(self, condition: bool, rows: Rows, expected: str, hint: str) -> None:
        if not condition:
            shapes = " and ".join(str(array.shape) for array in rows.arrays)
            raise ValueError(
                f"kernels.{self.call} needs {expected}, but {rows.name} has shape {shapes}; {hint}"
            )


class BoundBuiltIn(BoundKernel):
    # At this size, indices, weights, gathered columns and values fit the L1 cache together.
    chunk_size = 512
    shape = ()

    def __init__(self, kernel: BuiltInKernel, samples: Sequence[PermutedSample]) -> None:
        arrays = [sample.arrays for sample in samples]
        labels = None
        if kernel.reads == "labelled points":
            labels = encode_labels(arrays[0][1].ravel(), "labels")
            arrays = [arrays[0][:1]]
        if kernel.ranked:
            arrays = _rank_if_inexact(arrays)
        keep_float32 = kernel.reads.endswith("points")
        tables = [
            stack_float_columns(p, s.rows.name, keep_float32)
            for p, s in zip(arrays, samples, strict=True)
        ]
        self._source = SimpleNamespace(
            name=kernel.name,
            parameters=kernel.parameters,
            tables=repeat_by_slot(tables, kernel.orders),
            labels=labels,
        )

    def build_source(self, advance: Callable[[int], None]) -> Any:
        return self._source


def stack_float_columns(arrays: Sequence[Array], name: str, keep_float32: bool) -> Array:
    """Stack `arrays` as the columns of a contiguous float64 table, or float32 if allowed."""
    floats = [
        array if keep_float32 and array.dtype == np.float32 else to_float64(array, name)
        for array in arrays
    ]
    table = np.column_stack(floats) if len(floats) > 1 else floats[0]
    return np.ascontiguousarray(table[:, None] if table.ndim == 1 else table)


def _rank_if_inexact(samples: list[tuple[Array, ...]]) -> list[tuple[Array, ...]]:
    """Replace values by their joint ranks if float64 would merge some of them."""
    if all(is_exact_in_float64(array) for arrays in samples for array in arrays):
        return samples
    ranked = []
    for corresponding in zip(*samples, strict=True):
        codes = encode_jointly([array.ravel() for array in corresponding], "samples")
        ranked.append(
            [c.reshape(array.shape) for c, array in zip(codes, corresponding, strict=True)]
        )
    return list(zip(*ranked, strict=True))
