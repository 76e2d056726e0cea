"""The divide-and-conquer design: complete statistics within random blocks."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from icudo_rs import _core
from icudo_rs._base import checks
from icudo_rs._base.pickles import set_public_module
from icudo_rs._designs.design import (
    SamplerSpec,
    SamplingFrame,
    UnorderedDesign,
    bisect_largest,
    require_budget,
    validate_tuple_count,
)


@set_public_module("icudo_rs.designs")
@dataclass(frozen=True)
class Blocks(UnorderedDesign):
    """Divide and conquer: the complete statistic within random blocks, averaged by size.

    Each set of rows in a block is evaluated once, in a random order of its slots. Several samples
    are each dealt into the same number of blocks.

    Parameters
    ----------
    size : int, optional
        Rows in a block, of the largest sample. Leftover rows are spread over the blocks, and
        blocks grow if a smaller sample could not fill them all. By default, the largest blocks
        that fit `m`. If `m` is too small for all the blocks, only some are evaluated.

    References
    ----------
    Lin and Xi (2010), "Fast surrogates of U-statistics".

    Examples
    --------
    >>> import icudo_rs as ic
    >>> len(ic.draw(range(1000), order=3, design=ic.designs.Blocks(size=10)).weights)
    12000
    """

    size: int | None = None

    def __post_init__(self) -> None:
        if self.size is not None:
            object.__setattr__(self, "size", checks.parse_integer(self.size, "size"))

    def _get_replicate_size(self, frame: SamplingFrame) -> int | None:
        return max(256, *frame.sizes) if self.size is None else None

    def _is_divisible(self) -> bool:
        return self.size is None

    def _fit(self, sizes: list[int], orders: tuple[int, ...], m: int | None) -> SamplerSpec:
        if self.size is None:
            m = require_budget(m, "Blocks without size", ", or set size")
            used_rows, block_count = _fit_largest_blocks(sizes, orders, m)
        else:
            used_rows, block_count = _fit_blocks_of_size(self.size, sizes, orders, m)
        count = validate_tuple_count(
            _count_tuples(used_rows, orders, block_count), repr(self), "lower size"
        )
        sampler = partial(_core.blocks_sampler, sizes, orders, used_rows, block_count)
        description = "blocks (1 block)" if block_count == 1 else f"blocks ({block_count:,} blocks)"
        return sampler, count, description


def _count_tuples(used_rows: Sequence[int], orders: Sequence[int], block_count: int) -> int:
    """Return the tuple count when `used_rows` are split evenly into blocks, larger ones first."""
    edges = sorted({0, block_count, *(rows % block_count for rows in used_rows)})
    return sum(
        (stop - start)
        * math.prod(
            map(
                math.comb, (n // block_count + (start < n % block_count) for n in used_rows), orders
            )
        )
        for start, stop in itertools.pairwise(edges)
    )


def _count_max_blocks(sizes: Sequence[int], orders: Sequence[int]) -> int:
    return min(size // order for size, order in zip(sizes, orders, strict=True))


def _fit_largest_blocks(sizes: list[int], orders: Sequence[int], m: int) -> tuple[list[int], int]:
    """Return the rows used per sample and the block count, for the largest blocks that fit `m`."""
    max_blocks = _count_max_blocks(sizes, orders)
    if _count_tuples(sizes, orders, max_blocks) <= m:
        return sizes, 1 + bisect_largest(
            0, max_blocks, lambda block_count: _count_tuples(sizes, orders, block_count) > m
        )
    block_count = min(max_blocks, m)

    def cap_rows(limit: int) -> list[int]:
        return [
            min(n, max(block_count * order, limit)) for n, order in zip(sizes, orders, strict=True)
        ]

    return cap_rows(
        bisect_largest(
            0, max(sizes), lambda n: _count_tuples(cap_rows(n), orders, block_count) <= m
        )
    ), block_count


def _fit_blocks_of_size(
    size: int, sizes: list[int], orders: Sequence[int], m: int | None
) -> tuple[list[int], int]:
    """Return the rows used per sample and the block count, for blocks of `size` rows."""
    order = orders[sizes.index(max(sizes))]
    if size < order:
        raise ValueError(f"size must be at least the order, {order}, not {size}")
    block_count = max(1, min(max(sizes) // size, _count_max_blocks(sizes, orders)))
    if m is None or _count_tuples(sizes, orders, block_count) <= m:
        return sizes, block_count
    rows_per_block = [min(size, rows // block_count) for rows in sizes]
    rows_per_block = list(map(max, rows_per_block, orders))
    tuples_per_block = _count_tuples(rows_per_block, orders, 1)
    if tuples_per_block > m:
        raise ValueError(
            f"m={m:,} is too small for one block of size={size}; "
            f"pass m={tuples_per_block} or more, or leave size out"
        )
    block_count = min(block_count, m // tuples_per_block)
    return [rows * block_count for rows in rows_per_block], block_count
