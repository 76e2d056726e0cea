"""Maps rows with counts or weights to equally likely positions, which a stratified sample draws.

Each row has a range of positions roughly proportional to its multiplicity. Several tuples of
positions may then represent one tuple of rows, and a factor for each corrects the rounding.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from icudo_rs._base.types import Floats, Indices
from icudo_rs._designs.expansion import cap_weights, compute_log_distinct_fraction
from icudo_rs._input.rows import Rows

# The positions of a row of average weight. Rounding then adds a negligible error.
MEAN_POSITIONS = 64
# The product of a position and a number of cells must fit in 64 bits.
MAX_POSITIONS = 2**40
# Weighted rows get one position each if a smaller fraction of the tuples would have distinct rows.
MIN_VALID_FRACTION = 1 / 32


class PositionMap(NamedTuple):
    """The range of positions of each row of one sample, in the sample's order."""

    # The first position of each row, followed by the number of positions.
    edges: Indices
    multiplicities: Floats
    # Whether the multiplicities are counts, so that a tuple may contain a row twice.
    are_counts: bool
    # The fraction of the tuples of positions that represent a tuple of rows.
    valid_fraction: float
    # The factors' mean square over their squared mean, which divides the effective sample size.
    weighting_effect: float

    @classmethod
    def from_rows(cls, rows: Rows, order: int, row_order: Indices) -> PositionMap | None:
        """Assign positions to the rows in `row_order`, or return None if they are unweighted."""
        if rows.multiplicities is None:
            return None
        weights, valid_fraction, effect = (
            rows.multiplicities[row_order].astype(np.float64),
            1.0,
            1.0,
        )
        if rows.counts is not None:
            widths = np.ceil(weights * min(MAX_POSITIONS / weights.sum(), 1.0))
            widths = np.maximum(widths, np.minimum(weights, order))
        else:
            widths = np.ones(len(rows))
            if len(rows) > 2 * order:
                capped = cap_weights(weights / weights.max(), order)
                rounded = np.rint(capped * (MEAN_POSITIONS / capped.mean())).clip(1)
                fraction = math.exp(
                    compute_log_distinct_fraction(replace(rows, weights=rounded), order)
                )
                if fraction >= MIN_VALID_FRACTION:
                    widths, valid_fraction = rounded, fraction
            effect = _compute_weighting_effect(rows, weights / weights.max(), widths, order)
        edges = np.concatenate([[0], np.cumsum(widths.astype(np.int64))])
        return cls(edges, weights, rows.counts is not None, valid_fraction, effect)

    def find_rows(self, positions: Indices) -> Indices:
        """Return the index, in the sample's order, of the row at each of `positions`."""
        return np.asarray(np.searchsorted(self.edges, positions, "right") - 1)

    def compute_log_factors(self, positions: Indices) -> Floats:
        """Return log(weight of a tuple of rows / its number of tuples of positions), by tuple."""
        rows = np.sort(self.find_rows(positions), axis=1)
        repeats = np.zeros_like(rows)
        for slot in range(1, rows.shape[1]):
            repeats[:, slot] = (repeats[:, slot - 1] + 1) * (rows[:, slot] == rows[:, slot - 1])
        weights, widths = self.multiplicities[rows], self.edges[rows + 1] - self.edges[rows]
        remaining = weights - repeats if self.are_counts else weights * (repeats == 0)
        with np.errstate(divide="ignore"):
            return np.asarray((np.log(remaining) - np.log(widths - repeats)).sum(axis=1))


def _compute_weighting_effect(rows: Rows, weights: Floats, widths: Floats, order: int) -> float:
    """Return the factors' mean square over their squared mean, or inf on overflow."""

    def compute_log_total(by_row: Floats) -> float:
        """Return log Σ Π `by_row`, over all ordered tuples of distinct rows."""
        log_fraction = compute_log_distinct_fraction(replace(rows, weights=by_row), order)
        return log_fraction + order * math.log(by_row.sum())

    log_tuple_count = math.log(math.perm(int(widths.sum()), order))
    try:
        log_squares = compute_log_total(weights**2 / widths)
        return math.exp(log_squares + log_tuple_count - 2 * compute_log_total(weights))
    except ValueError, OverflowError:
        return math.inf
