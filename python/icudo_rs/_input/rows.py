"""`Rows`, the validated form of a sample, and its metadata."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._input.metadata import ColumnUnits
from icudo_rs._input.numeric import (
    argsort_stable,
    is_all_finite,
    is_date,
    is_real,
    make_non_numeric_error,
    sort_column,
)


class SamplingScheme(NamedTuple):
    """How one sample's rows depend on each other, and their positions in the user's input."""

    # The sample's index in the call, and its row count before any rows were omitted.
    sample_index: int
    input_row_count: int
    # The input indices of the retained rows, and their counts. None means all rows, once each.
    row_indices: Indices | None
    counts: Indices | None
    # The cluster code of each input row, shared by all samples; and the label of each code.
    clusters: Indices | None
    cluster_labels: Array | None
    serial: bool
    keeps_influence: bool
    # If tuples within one cluster or time block are left out: the slots that can hold the rows
    # of one such group. Otherwise 0.
    exclusive_slots: int = 0
    time_block_count: int = 0

    @property
    def time_span(self) -> int:
        """The length in time steps. Series of equal span are treated as aligned in time."""
        return self.input_row_count if self.counts is None else int(self.counts.sum())

    @property
    def needs_row_indices(self) -> bool:
        """Whether the rows' input positions matter. With only weights they do not."""
        return self.clusters is not None or self.serial or self.keeps_influence


class ColumnLayout(NamedTuple):
    """The column metadata of one array of a sample."""

    name: str
    # The column labels of the input frame.
    column_names: tuple[Hashable, ...] | None = None
    categorical: tuple[bool, ...] = ()
    # After scaling, the last columns may be categorical. For each, this is the distance between any
    # two different categories, whatever their numeric codes.
    category_distances: tuple[float, ...] = ()
    units: ColumnUnits = ()

    def describe_column(self, index: int) -> str:
        """Return the name of column `index` for error messages."""
        return f"column {self.column_names[index] if self.column_names else index!r} of {self.name}"


# Treated as immutable; `frozen=True` would slow down small calls.
@dataclass(eq=False, slots=True)
class Rows:
    """One validated sample. Its arrays are native, aligned, and in C order."""

    name: str
    arrays: tuple[Array, ...]
    # Whether custom kernels receive a tuple of arrays.
    is_tuple: bool = False
    by: Array | None = None
    # The input indices of the retained rows, or None if no row was omitted.
    row_indices: Indices | None = None
    array_names: tuple[str, ...] = ()
    # The arrays before a named statistic converted them to ranks or codes.
    raw_arrays: tuple[Array, ...] = ()
    # The column labels of the last array, if it was a frame.
    columns: tuple[Hashable, ...] | None = None
    # At most one is set. Weights are positive and not constant; counts are positive and not all 1.
    weights: Floats | None = None
    counts: Indices | None = None
    # None unless the call has weights, clusters, serial=True or influence=True. If it is set,
    # estimators must compute each row's influence.
    scheme: SamplingScheme | None = None
    # One per array, if any array was a frame or will be scaled.
    layouts: tuple[ColumnLayout, ...] = ()
    # The rows that `nan_policy` omitted. Rows dropped for a weight or count of 0 are not included.
    omitted_count: int = 0
    # Caches the sort, which both a design and its pilot need.
    _sorted: dict[str, Array] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.arrays[0])

    @property
    def size(self) -> int:
        """The number of observations: the row count, or the sum of `counts`."""
        return len(self.arrays[0]) if self.counts is None else int(self.counts.sum())

    def get_counts(self) -> Indices:
        """Return `counts`, or ones if there are none."""
        return np.ones(len(self), np.int64) if self.counts is None else self.counts

    @property
    def multiplicities(self) -> Array | None:
        """The weights or the counts, whichever is set."""
        return self.counts if self.weights is None else self.weights

    @property
    def effective_size(self) -> float:
        """The number of unweighted rows that would give a mean the same variance (Kish 1965)."""
        if self.weights is None:
            return self.size
        return float(self.weights.sum() ** 2 / np.einsum("i,i", self.weights, self.weights))

    @property
    def is_simple_sample(self) -> bool:
        """Whether rows are independent and unweighted, and no per-row influence is requested."""
        return self.scheme is None and self.counts is None

    def take(self, indices: Indices) -> Rows:
        """Return the sample of the rows at `indices`."""
        optional = {"by": self.by, "weights": self.weights, "counts": self.counts}
        taken: dict[str, Any] = {
            k: v.take(indices, 0) for k, v in optional.items() if v is not None
        }
        arrays = tuple(array.take(indices, 0) for array in self.arrays)
        raw_arrays = tuple(array.take(indices, 0) for array in self.raw_arrays)
        return replace(
            self,
            arrays=arrays,
            raw_arrays=raw_arrays,
            row_indices=self.to_input_indices(indices),
            **taken,
        )

    @property
    def is_numeric(self) -> bool:
        return all(map(is_real, self.arrays))

    def get_array_name(self, index: int) -> str:
        return self.array_names[index] if index < len(self.array_names) else self.name

    def get_layout(self, index: int = 0) -> ColumnLayout:
        return self.layouts[index] if self.layouts else ColumnLayout(self.get_array_name(index))

    def get_category_distances(self, index: int = 0) -> tuple[float, ...]:
        return self.layouts[index].category_distances if self.layouts else ()

    def to_input_indices(self, indices: Indices) -> Indices:
        """Map row `indices` of this sample to indices in the user's input."""
        return indices if self.row_indices is None else self.row_indices[indices]

    @property
    def is_one_column(self) -> bool:
        first, *others = self.arrays
        return not others and self.by is None and self.is_numeric and first.size == len(first)

    def get_sorted_values(self, runtime: Runtime) -> Array:
        """Return the sorted values of a one-column sample. The result is cached."""
        if "values" not in self._sorted:
            self._sorted["values"] = sort_column(self.arrays[0], runtime)
        return self._sorted["values"]

    def get_sort_order(self, feature: Array, runtime: Runtime) -> Indices:
        """Return the cached stable argsort of `feature`, the sample's only feature."""
        if "rows" not in self._sorted:
            self._sorted["rows"] = argsort_stable(feature.ravel(), runtime)
        return self._sorted["rows"]

    def count_features(self) -> int:
        sources = self.arrays if self.by is None else (self.by,)
        return sum(array[:1].size for array in sources if is_real(array) or is_date(array))

    def build_features(self) -> Array | None:
        """Return the (n, p) floats on which rows are grouped, or None if there are none."""
        blocks = list(iter_feature_tables(self.arrays if self.by is None else (self.by,)))
        if not blocks:
            return None
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)


def count_omitted_rows(samples: Sequence[Rows]) -> int | tuple[int, ...]:
    """Return the value of a result's `omitted_rows`: a tuple if there are several samples."""
    if len(samples) == 1:
        return samples[0].omitted_count
    return tuple([rows.omitted_count for rows in samples])


def iter_feature_tables(arrays: Sequence[Array]) -> Iterator[Array]:
    """Yield the numeric and date `arrays` as (n, p) floats, and skip the others."""
    return (_convert_to_features(array) for array in arrays if is_real(array) or is_date(array))


def _convert_to_features(array: Array) -> Array:
    """Return `array` as finite (n, p) floats that preserve the order within each column."""
    table = array.reshape(len(array), -1)
    if table.dtype.kind == "f":
        if is_all_finite(table):
            return table
        # Clip infinities to just outside the finite range of their column.
        finite, max_float = np.isfinite(table), np.finfo(table.dtype).max
        fill = np.where(finite.any(axis=0), np.nan, 0).astype(table.dtype)
        finite_values = np.where(finite, table, fill)
        low, high = np.nanmin(finite_values, axis=0), np.nanmax(finite_values, axis=0)
        return table.clip(np.nextafter(low, -max_float), np.nextafter(high, max_float))
    if table.dtype.kind != "b" and table.itemsize == 8:
        # Close values far from zero, such as time stamps, would round to ties.
        integers = table.view(np.int64) if is_date(table) else table
        if max(-int(integers.min()), int(integers.max())) > 2**53:
            integers = (integers - integers.min(axis=0)).view(np.uint64)
        table = integers
    return table.astype(np.float64)


def require_numeric(rows: Rows) -> None:
    """Reject a sample unless all its arrays are real, with shape (n,) or (n, p)."""
    for index, array in enumerate(rows.arrays):
        name = rows.get_array_name(index)
        if not is_real(array):
            raise make_non_numeric_error(array, name)
        if array.ndim > 2:
            raise ValueError(f"{name} must have shape (n,) or (n, p), not {array.shape}")


def require_min_rows(samples: Sequence[Rows], orders: Sequence[int]) -> None:
    """Reject a sample that has fewer observations than its entry of `orders`."""
    for rows, order in zip(samples, orders, strict=True):
        if rows.size < order:
            raise ValueError(
                f"{rows.name} {'have' if ' and ' in rows.name else 'has'} too few rows: "
                f"{rows.size}, where order {order} needs at least {order}; pass more rows"
            )
