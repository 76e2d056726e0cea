"""The probes are a stratified random sample of rows, whose sums are computed exactly.

Rows share a stratum if the bounds on their errors agree to a factor of two. Each stratum is sampled
in proportion to its total bound, so the rows that fit worst are all taken.
"""

from typing import NamedTuple

import numpy as np

from icudo_rs._base.types import Floats, Indices
from icudo_rs._errors.moments import compute_satterthwaite_dof

# The minimum probe count. It covers `_MIN_PER_STRATUM` for any number of strata.
MIN_PROBES = 128
_MIN_PER_STRATUM = 3
# Bounds under 2 to this power times the mean one share a stratum.
_MIN_EXPONENT = -3
# The level of a row that has been drawn, which is above every other.
_DRAWN_LEVEL = 255
# Levels are computed in chunks of this size, which fit in the cache.
_CHUNK_ROWS = 2**15


class ProbeTotals(NamedTuple):
    values: Floats
    covariance: Floats
    # The degrees of freedom of the first total's variance.
    degrees_of_freedom: float


class ProbeSample:
    """A growing sample of rows, stratified by their error `bounds`."""

    def __init__(self, bounds: Floats, rng: np.random.Generator) -> None:
        self._rng = rng
        mean, self._levels = bounds.mean() or 1.0, np.empty(len(bounds), np.uint8)
        sizes, totals = np.zeros(_DRAWN_LEVEL, np.int64), np.zeros(_DRAWN_LEVEL)
        for start in range(0, len(bounds), _CHUNK_ROWS):
            scaled = np.maximum(
                bounds[start : start + _CHUNK_ROWS] / mean, 2.0 ** (_MIN_EXPONENT - 1)
            )
            self._levels[start : start + _CHUNK_ROWS] = levels = np.frexp(scaled)[1] - _MIN_EXPONENT
            sizes += np.bincount(levels, minlength=_DRAWN_LEVEL)
            totals += np.bincount(levels, scaled, _DRAWN_LEVEL)
        self._occupied_levels = np.flatnonzero(sizes)
        self._sizes, self._bounds = sizes[self._occupied_levels], totals[self._occupied_levels]
        self._drawn = np.zeros(len(self._occupied_levels), np.int64)
        # The rows so far, in the order of their draws, and the stratum of each.
        self.rows, self._strata = np.zeros((2, 0), np.int64)

    def draw(self, total_count: int) -> Indices:
        """Draw more rows, up to `total_count` in all, and return their sorted indices."""
        min_counts = np.maximum(self._drawn, _MIN_PER_STRATUM)

        def allocate(rate: float) -> Indices:
            return np.array(
                np.maximum(rate * self._bounds, min_counts).clip(0, self._sizes), np.int64
            )

        low, high = 0.0, 2.0 ** (2 - _MIN_EXPONENT)
        for _ in range(48):
            middle = (low + high) / 2
            low, high = (middle, high) if allocate(middle).sum() <= total_count else (low, middle)
        counts, drawn = allocate(low) - self._drawn, []
        for level, count in zip(self._occupied_levels.tolist(), counts, strict=True):
            candidates = np.flatnonzero(self._levels == level)
            drawn.append(candidates[self._rng.choice(len(candidates), count, replace=False)])
            self._levels[drawn[-1]] = _DRAWN_LEVEL
        rows, strata = np.concatenate(drawn), np.repeat(np.arange(len(counts)), counts)
        order = rows.argsort()
        self._drawn += counts
        self.rows = np.append(self.rows, rows[order])
        self._strata = np.append(self._strata, strata[order])
        return rows[order]

    @property
    def weights(self) -> Floats:
        """The number of rows that each probe represents."""
        return np.asarray((self._sizes / self._drawn)[self._strata])

    def estimate_totals(self, values: Floats) -> ProbeTotals:
        """Estimate totals over all rows from `values`, shaped (totals, probes).

        See Cochran, Sampling Techniques, chapter 5.
        """
        sums = np.array([np.bincount(self._strata, row) for row in values])
        deviations = values - (sums / self._drawn)[:, self._strata]
        dofs = np.maximum(self._drawn - 1, 1)
        factors = self._sizes / self._drawn * (self._sizes - self._drawn) / dofs
        scaled = deviations * factors[self._strata]
        dof = compute_satterthwaite_dof(
            list(np.bincount(self._strata, scaled[0] * deviations[0])), dofs
        )
        totals = np.einsum("ki,i->k", values, self.weights)
        return ProbeTotals(totals, np.einsum("ai,bi->ab", scaled, deviations), float(dof))
