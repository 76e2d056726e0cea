from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, final

import numpy as np
from numpy.typing import NDArray

from ._runtime import Runtime
from ._types import Floats, Indices

__version__: str

def simd_levels() -> list[str]: ...
def simd_level() -> str: ...
def choose_simd_level(name: str) -> None: ...

class BadTuple(Exception): ...

@final
class Sampler:
    @property
    def count(self) -> int: ...
    def tuples(self, start: int, stop: int, runtime: Runtime) -> tuple[Indices, Floats]: ...

_Strata: TypeAlias = Sequence[Sequence[tuple[int, float, float]]]
_Work: TypeAlias = tuple[Any, Sequence[tuple[Sampler, int, int]], int, Runtime]
_Record: TypeAlias = tuple[int, list[tuple[list[float], list[float], float, float]]]

def totals(work: _Work, centre: Sequence[float], spread: bool) -> list[_Record]: ...
def listings(work: _Work) -> list[tuple[Floats, Floats]]: ...
def row_sums(work: _Work, centre: Sequence[float]) -> list[tuple[_Record, list[Floats]]]: ...
def net_sampler(strata: _Strata, orders: Sequence[int], count: int, seed: int) -> Sampler: ...
def anchors_sampler(
    strata: _Strata,
    orders: Sequence[int],
    symmetric: bool,
    sample: int,
    edges: Sequence[int],
    effort: tuple[int, int],
    seed: int,
) -> Sampler: ...
def differences_sampler(
    sizes: Sequence[int], orders: Sequence[int], pairs: Sequence[tuple[int, int]], seed: int
) -> Sampler: ...
def listed_sampler(sizes: Sequence[int], orders: Sequence[int], rows: Indices) -> Sampler: ...
def complete_sampler(
    sizes: Sequence[int], orders: Sequence[int], symmetric: bool, distinct: bool
) -> Sampler: ...
def collapsed_sampler(
    multiplicities: Sequence[Sequence[int]], orders: Sequence[int], symmetric: bool
) -> Sampler: ...
def least_array_rows(levels: Sequence[int], strength: int) -> int | None: ...
def fill_array(
    out: Indices,
    levels: Sequence[int],
    strength: int,
    copies: int,
    seed: int | None,
    runtime: Runtime,
) -> None: ...

_Axes: TypeAlias = Sequence[tuple[int, float, float]]

def tree_order(points: NDArray[Any], axes: _Axes, groups: int, runtime: Runtime) -> Indices: ...
def project_rows(
    points: NDArray[Any], axes: _Axes, loadings: Sequence[Sequence[float]], runtime: Runtime
) -> NDArray[np.float32]: ...
def kmeans_labels(
    points: NDArray[Any],
    axes: _Axes,
    training: Indices,
    labels: Indices,
    groups: int,
    runtime: Runtime,
) -> Indices: ...
def icudo_sampler(
    sizes: Sequence[int],
    orders: Sequence[int],
    groups: Sequence[int | Indices],
    strength: int,
    copies: int,
    debias: bool,
    seed: int,
) -> Sampler: ...
def random_sampler(
    sizes: Sequence[int], orders: Sequence[int], count: int, replace: bool, seed: int
) -> Sampler: ...
def cyclic_sampler(
    sizes: Sequence[int], orders: Sequence[int], count: int, seed: int
) -> Sampler: ...
def blocks_sampler(
    sizes: Sequence[int], orders: Sequence[int], used: Sequence[int], blocks: int, seed: int
) -> Sampler: ...
def largest_bibd(limit: int, order: int) -> tuple[int, int | None]: ...
def bibd_sampler(
    sizes: Sequence[int], orders: Sequence[int], limits: Sequence[int], seed: int
) -> Sampler: ...
def sobol_points(dimension: int, start: int, len: int) -> list[int]: ...
def distinct_rows(table: Floats, cap: int, runtime: Runtime) -> tuple[Indices, Indices] | None: ...
def outlyingness(
    table: NDArray[Any], centres: Sequence[float], scales: Sequence[float], runtime: Runtime
) -> Floats: ...
