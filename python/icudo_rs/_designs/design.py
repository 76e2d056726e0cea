"""Validation of tuple budgets.

The interface that every design implements.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from icudo_rs import _core
from icudo_rs._base.checks import MAX_TUPLES
from icudo_rs._base.runtime import Runtime
from icudo_rs._designs.ordering import PermutedSample
from icudo_rs._input.rows import Rows


def require_budget(m: int | None, design: str, alternative: str = "") -> int:
    """Return `m`, or raise if it is None. `alternative` is appended to the message."""
    if m is None:
        raise ValueError(
            f"m is required, because {design} does not fix its own size; "
            f"pass the number of tuples to evaluate{alternative}"
        )
    return m


def validate_tuple_count(count: int | None, design: str, hint: str) -> int:
    """Return `count`, or raise if it exceeds `MAX_TUPLES`. None stands for an overflow."""
    if count is None or count > MAX_TUPLES:
        raise ValueError(f"{design} has more than the limit of {MAX_TUPLES:,} tuples; {hint}")
    return count


def bisect_largest(low: int, high: int, predicate: Callable[[int], bool]) -> int:
    """Return the largest integer in [low, high] that satisfies `predicate`, assuming `low` does."""
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if predicate(middle) else (low, middle - 1)
    return low


# A range of ordered rows in a net: (row count, fraction of the points, stretch).
type NetStratum = tuple[int, float, float]
type NetStrata = list[list[NetStratum]]


class FittedDesign(NamedTuple):
    """A design for given rows and a given number of tuples."""

    samples: Sequence[PermutedSample]
    # Maps a seed to an independent, unbiased draw. It must be picklable.
    sampler: Callable[[int], _core.Sampler]
    # The tuples in one draw, those of weight 0 included.
    size: int
    # For results, such as "icudo (23 levels, strength 3)".
    description: str
    # For a net, each sample's strata. A larger draw of a net extends a smaller one.
    strata: NetStrata | None = None


# Maps a budget of m tuples, or None, to the design that fits it.
type DesignFitter = Callable[[int | None], FittedDesign]
# The sampler, size and description of a `FittedDesign`.
type SamplerSpec = tuple[Callable[[int], _core.Sampler], int, str]


class SamplingFrame(NamedTuple):
    """The sampling frame: all tuples of these orders from these samples."""

    samples: Sequence[Rows]
    orders: tuple[int, ...]

    @property
    def sizes(self) -> list[int]:
        return [rows.size for rows in self.samples]


class Design(ABC):
    """A rule for picking tuples."""

    # Whether `ustat` gains more from larger draws than from more of them.
    _refines: ClassVar[bool] = False

    @abstractmethod
    def _prepare(
        self, frame: SamplingFrame, rng: np.random.Generator, runtime: Runtime
    ) -> DesignFitter:
        """Do the work that all budgets share, such as sorting, and return a `DesignFitter`."""

    def _get_replicate_size(self, frame: SamplingFrame) -> int | None:
        """Return the m of one `ustat` replicate, or None if the design fixes its own size."""
        return 256

    def _is_divisible(self) -> bool:
        """Return whether a replicate may be as small as a few tuples."""
        return True


class UnorderedDesign(Design):
    """A design whose sampler shuffles internally, so that rows keep their input order."""

    def _prepare(
        self, frame: SamplingFrame, rng: np.random.Generator, runtime: Runtime
    ) -> DesignFitter:
        permuted, sizes = list(map(PermutedSample, frame.samples)), frame.sizes
        return lambda m: FittedDesign(permuted, *self._fit(sizes, frame.orders, m))

    @abstractmethod
    def _fit(self, sizes: list[int], orders: tuple[int, ...], m: int | None) -> SamplerSpec:
        """Return the sampler factory, tuple count and description for a budget of `m` tuples."""
