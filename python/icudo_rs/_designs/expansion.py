"""Maps the equally weighted positions that a design samples to rows with counts or weights.

Each row owns a contiguous range of positions. See src/sampler/expanded.rs.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._designs.ordering import PermutedSample
from icudo_rs._input.rows import Rows

# Positions allocated in proportion to weights. Rounding changes a row's fraction by under 10⁻¹⁴.
_POSITION_COUNT = 2**48


class Expansion(NamedTuple):
    """The map from positions to rows for one sample. The core reads these fields by name."""

    # The first position of each permuted row, then the position count; None for the identity map.
    starts: Indices | None = None
    # Each row's factor in a tuple's weight; None if all are 1.
    factors: Floats | None = None
    # Whether a tuple with a repeated row gets weight 0.
    distinct: bool = False
    # Makes the weights of all tuples average 1.
    scale: float = 1.0

    def get_first_positions(self, rows: Array | int) -> Array:
        """Return the first position of each of `rows`, which is the count of earlier positions."""
        return np.asarray(rows) if self.starts is None else self.starts[rows]

    def find_rows(self, positions: Indices) -> Indices:
        """Return the row that owns each position."""
        return (
            positions if self.starts is None else self.starts.searchsorted(positions, "right") - 1
        )


def build_expansion(
    sample: PermutedSample, order: int, *, in_proportion: bool = False
) -> Expansion:
    """Return the `Expansion` for the counts and weights of `sample`.

    With `in_proportion`, weights set the rows' sampling probabilities instead of multiplying the
    kernel's values.
    """
    counts = None if sample.rows.counts is None else sample.permute(sample.rows.counts)
    if sample.rows.weights is None:
        return Expansion(None if counts is None else _compute_offsets(counts))
    weights = sample.permute(sample.rows.weights)
    relative, n = weights / weights.mean(), len(weights)
    distinct_fraction = _compute_distinct_fraction(relative, order)
    if not distinct_fraction > 1e-250:
        raise ValueError(
            f"weights of {sample.rows.name} lie on too few rows to fill a tuple; cap the largest"
        )
    if counts is not None:
        total = int(counts.sum())
        scale = math.perm(total, order) / total**order / distinct_fraction
        return Expansion(_compute_offsets(counts), relative / counts * (total / n), True, scale)
    if not in_proportion or n <= 2 * order:
        return Expansion(None, relative, False, math.perm(n, order) / n**order / distinct_fraction)
    capped = cap_weights(relative, order)
    starts = _compute_offsets(
        np.maximum(capped * (_POSITION_COUNT / capped.sum()), 1).astype(np.int64)
    )
    factors = None if capped is relative else relative / capped * capped.mean()
    return Expansion(starts, factors, True, 1 / distinct_fraction)


def discretize_weights(rows: Rows, order: int) -> Rows:
    """Give weighted rows `counts` near their relative weights; `build_expansion` corrects them.

    Most designs enumerate their positions, and so cannot have as many as a net.
    """
    if rows.weights is None or len(rows) <= 2 * order:
        return rows
    capped = cap_weights(rows.weights, order)
    # Rows with a smaller weight get at most 1 / (order + 1) of the positions.
    weight_per_position = max(capped.min(), capped.mean() / order)
    return replace(rows, counts=np.rint(capped / weight_per_position).clip(1).astype(np.int64))


def compute_log_distinct_fraction(rows: Rows, order: int) -> float:
    """Return the log of the fraction of total tuple weight on tuples with no repeated row."""
    if rows.weights is None:
        return math.fsum(math.log1p(-slot / rows.size) for slot in range(order))
    return math.log(_compute_distinct_fraction(rows.weights / rows.weights.mean(), order))


def compute_slot_fractions(weights: Floats, order: int) -> Floats:
    """Return the fraction of total tuple weight on the tuples that hold each row, over `order`."""
    relative = weights / weights.mean()
    before, after = (
        _compute_prefix_tuple_weights(w, order - 1) for w in (relative, relative[::-1])
    )
    # Of the tuple's other rows, k precede this row and the rest follow it.
    other_weight = sum(
        math.comb(order - 1, k) * before[k][:-1] * after[order - 1 - k][-2::-1]
        for k in range(order)
    )
    return np.asarray(relative * other_weight / (relative * other_weight).sum())


def _compute_distinct_fraction(relative: Floats, order: int) -> float:
    """Return the fraction of tuple weight with no repeated row. `relative` must have mean 1."""
    other_weight = _compute_prefix_tuple_weights(relative, order - 1)[-1][:-1]
    return float(np.einsum("i,i", relative, other_weight)) * order / len(relative)


def _compute_prefix_tuple_weights(weights: Floats, order: int) -> list[Floats]:
    """Return tables whose entry [k][i] is the weight of ordered k-tuples of i leading rows / n^k.

    These are elementary symmetric polynomials. The recurrence only adds, so that no accuracy is
    lost when one row holds nearly all the weight.
    """
    tables = [np.ones(len(weights) + 1)]
    for k in range(1, order + 1):
        table = np.zeros(len(weights) + 1)
        np.cumsum(np.multiply(weights, tables[-1][:-1], out=table[1:]), out=table[1:])
        tables.append(np.multiply(table, k / len(weights), out=table))
    return tables


def cap_weights(weights: Floats, order: int) -> Floats:
    """Cap weights at about 1 / (2·order) of their sum, so that few tuples repeat a row."""
    capped = weights
    while capped.max() > 1.01 * (cap := capped.sum() / (2 * order)):
        capped = np.minimum(capped, cap)
    return capped


def _compute_offsets(lengths: Indices) -> Indices:
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts
