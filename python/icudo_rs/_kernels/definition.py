"""The abstract kernel interfaces, before and after binding to samples.

The kernel whose outputs are the indicators `inner(...) <= threshold`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

from icudo_rs._designs.ordering import PermutedSample
from icudo_rs._input.rows import Rows

# Default cost of a vectorized Python kernel, in seconds per tuple.
VECTORIZED_COST = 1e-7


class BoundKernel(ABC):
    """A kernel with its samples. It is picklable, so that an executor's workers can run it."""

    # Tuples per call of the kernel. Sums are rounded at chunk boundaries.
    chunk_size: int
    # The shape of one tuple's value, () or (k,); None until that is known.
    shape: tuple[int, ...] | None = None
    # If not empty, the core replaces each value by the indicators `value <= threshold`.
    thresholds: tuple[float, ...] = ()

    @abstractmethod
    def build_source(self, advance: Callable[[int], None]) -> Any:
        """Return the object that `_core` evaluates. Python kernels report progress to `advance`."""

    def reproduce_exception(self, rows: Sequence[int]) -> None:  # noqa: B027
        """Call the kernel again on the tuple `rows` to raise its exception, if supported."""


@dataclass(kw_only=True, eq=False, repr=False)
class KernelDefinition(ABC):
    """A Python, compiled or built-in kernel."""

    # The number of slots that each sample fills.
    orders: tuple[int, ...]
    symmetric: bool = True
    # Declared seconds per tuple: `cost`, plus `column_cost` for each column.
    cost: float = VECTORIZED_COST
    column_cost: float = 0.0
    # Whether the user declared `symmetric` and `cost`, which may then be wrong.
    custom: bool = False
    # Whether only the order of each column's values matters.
    ranked: bool = False
    # How columns are compared when rows are ordered for this kernel.
    scale: str = "standard"
    # Whether it runs without Python.
    native: ClassVar[bool] = True
    # Unsupported options, each with a hint for the error message.
    unsupported_options: ClassVar[Mapping[str, str]] = {}

    @abstractmethod
    def bind(self, samples: Sequence[PermutedSample]) -> BoundKernel: ...

    def validate_samples(self, samples: Sequence[Rows]) -> None:  # noqa: B027
        """Raise if the kernel cannot read `samples`."""

    def specialize_for_sorted_rows(self) -> KernelDefinition:
        """Return a kernel with the same mean, which may require its one column to be sorted."""
        return self

    def estimate_tuple_cost(self, samples: Sequence[Rows]) -> float:
        """Return the declared seconds per tuple for the column count of `samples`."""
        columns = sum([math.prod(array.shape[1:]) for array in samples[0].arrays])
        return self.cost + self.column_cost * columns


class ShapeOnlyKernel(KernelDefinition):
    """Declares only the orders, for a statistic that is not computed by evaluating tuples."""

    unsupported_options: ClassVar[Mapping[str, str]] = {
        "design": "it is exact at any size, so leave design out"
    }

    def bind(self, samples: Sequence[PermutedSample]) -> BoundKernel:
        raise AssertionError("such a statistic refuses designs and Dask collections")


def repeat_by_slot[T](per_sample: Sequence[T], orders: Sequence[int]) -> list[T]:
    """Repeat each sample's item once for each slot that the sample fills."""
    return [item for item, order in zip(per_sample, orders, strict=True) for _ in range(order)]


def choose_chunk_size(cost: float, max_size: int) -> int:
    """Return the largest power of two up to `max_size` whose tuples take about 20 ms."""
    return 1 << (min(max(int(0.02 / cost), 1), max(max_size, 1)).bit_length() - 1)


@dataclass(kw_only=True, eq=False, repr=False)
class IndicatorKernel(KernelDefinition):
    inner: KernelDefinition
    thresholds: tuple[float, ...]

    @classmethod
    def from_kernel(cls, kernel: KernelDefinition, thresholds: Sequence[float]) -> IndicatorKernel:
        """Wrap `kernel`, with one indicator output for each of `thresholds`."""
        inherited = {field.name: getattr(kernel, field.name) for field in fields(KernelDefinition)}
        return cls(inner=kernel, thresholds=tuple(thresholds), **inherited)

    @property
    def native(self) -> bool:  # type: ignore[override]
        return self.inner.native

    def bind(self, samples: Sequence[PermutedSample]) -> BoundKernel:
        return BoundIndicators(self.inner.bind(samples), self.thresholds)


class BoundIndicators(BoundKernel):
    """The core compares the values, so this works for every kind of kernel."""

    def __init__(self, inner: BoundKernel, thresholds: tuple[float, ...]) -> None:
        self._inner, self.thresholds = inner, thresholds
        self.chunk_size, self.shape = inner.chunk_size, (len(thresholds),)

    def build_source(self, advance: Callable[[int], None]) -> Any:
        return self._inner.build_source(advance)

    def reproduce_exception(self, rows: Sequence[int]) -> None:
        self._inner.reproduce_exception(rows)
