"""Balanced incomplete block designs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from icudo_rs import _core
from icudo_rs._base.pickles import set_public_module
from icudo_rs._designs.design import (
    SamplerSpec,
    SamplingFrame,
    UnorderedDesign,
    bisect_largest,
    validate_tuple_count,
)

_MAX_REPLICATE_SIZE = 2**20


@set_public_module("icudo_rs.designs")
@dataclass(frozen=True)
class BIBD(UnorderedDesign):
    """A balanced incomplete block design: every pair of rows meets equally often.

    Order 3 uses Steiner triple systems, which exist for 1 or 3 rows modulo 6. An order q that is a
    higher prime power uses the lines of an affine geometry, on a power of q rows. In both, each
    pair meets once. Any other order uses every set of rows.

    For other numbers of rows, or if `m` is given and is too small, the design is laid on a random
    subset of the largest size that fits. Several samples take the product of their designs.

    References
    ----------
    Brown and Kildea (1978), "Reduced U-statistics and the Hodges-Lehmann estimator".

    Examples
    --------
    >>> import icudo_rs as ic
    >>> ic.draw(range(7), order=3, design="bibd").indices.shape
    (7, 3)
    """

    def _get_replicate_size(self, frame: SamplingFrame) -> int | None:
        full_size = _find_block_systems(frame.sizes, frame.orders, max(frame.sizes))[1]
        return None if full_size <= _MAX_REPLICATE_SIZE else _MAX_REPLICATE_SIZE

    def _fit(self, sizes: list[int], orders: tuple[int, ...], m: int | None) -> SamplerSpec:
        limit = bisect_largest(
            1, max(sizes), lambda n: m is None or _find_block_systems(sizes, orders, n)[1] <= m
        )
        points, count = _find_block_systems(sizes, orders, limit)
        validate_tuple_count(count, "the whole BIBD", "pass m")
        sampler = partial(_core.bibd_sampler, sizes, orders, points)
        return sampler, count, f"bibd ({' × '.join(map(str, points))} rows)"


def _find_block_systems(
    sizes: Sequence[int], orders: Sequence[int], limit: int
) -> tuple[list[int], int]:
    """Return the rows used per sample, about `limit` at most, and the total tuple count."""
    systems = [
        _core.largest_bibd(max(order, min(size, limit)), order)
        for size, order in zip(sizes, orders, strict=True)
    ]
    return [points for points, _ in systems], math.prod(blocks or 2**64 for _, blocks in systems)
