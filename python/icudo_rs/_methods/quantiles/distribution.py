"""The distribution of a kernel's values over tuples, and a quantile of it."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from icudo_rs._base.types import Floats
from icudo_rs._errors.rank_distributions import RankDistribution
from icudo_rs._errors.variance import Influences

# Weights whose sum misses a level by less than one part in 2⁴⁶ do so only through rounding.
_ROUNDING_BITS = 46


class EmpiricalCdf(NamedTuple):
    """An empirical CDF: exact near the quantile, and from sparser samples further out."""

    # Sorted values, and the fraction of tuples at or below each.
    values: Floats
    fractions: Floats

    @classmethod
    def from_values(cls, values: Floats, weights: Floats) -> EmpiricalCdf:
        order = np.argsort(values, kind="stable")
        return cls(values[order], accumulate_fractions(weights[order]))

    def invert(self, fractions: Any) -> Any:
        """Return the smallest value at which the CDF reaches each of `fractions`."""
        return self.values[np.minimum(self.fractions.searchsorted(fractions), len(self.values) - 1)]

    def get_fraction_below(self, values: Any, inclusive: bool) -> Any:
        """Return the fraction of tuples below `values`, or also at them if `inclusive`."""
        indices = self.values.searchsorted(values, "right" if inclusive else "left")
        return np.where(indices > 0, self.fractions[indices - 1], 0.0)

    def refine(self, below: float, inner: EmpiricalCdf) -> EmpiricalCdf:
        """Return a copy with the range of `inner` replaced by it, and the fraction `below` it."""
        if not (len(inner.values) and len(self.values)):
            return self if len(self.values) else inner
        start = self.values.searchsorted(inner.values[0]) if below > 0 else 0
        stop = self.values.searchsorted(inner.values[-1], "right")
        lower, upper = self.fractions[:start], self.fractions[stop:]
        if len(lower):
            lower = lower * (below / (lower[-1] or 1.0))
        if inner.fractions[-1] >= 1:
            stop, upper = len(self.values), upper[:0]
        elif len(upper):
            upper = 1 - (1 - upper) * (1 - inner.fractions[-1]) / (
                1 - self._sum_before(stop) or 1.0
            )
        return EmpiricalCdf(
            np.concatenate([self.values[:start], inner.values, self.values[stop:]]),
            np.concatenate([lower, inner.fractions, upper]),
        )

    def _sum_before(self, index: Any) -> float:
        return float(self.fractions[index - 1]) if index else 0.0

    def get_window(self, level: float, margin: float) -> tuple[float, float]:
        """Return the quantiles at `level` ± `margin`, which are infinite outside (0, 1)."""
        low = self.invert(level - margin) if level > margin else -math.inf
        return float(low), float(self.invert(level + margin) if level + margin < 1 else math.inf)

    def should_include_ties(self, level: float, value: float) -> bool:
        """Return whether P(X ≤ value) is nearer to `level` than P(X < value) is.

        Only the nearer one can cross the level by chance, so its error is the one that matters.
        """
        below, through = (
            float(self.get_fraction_below(value, inclusive)) for inclusive in (False, True)
        )
        if not (below > 0 and through < 1):
            return through < 1 or below == 0
        distances = [(p - level) ** 2 / (p * (1 - p)) for p in (below, through)]
        return distances[1] <= distances[0] * (1 + 1e-6)

    def choose_threshold(self, level: float, value: float) -> float:
        """Return the t for which P(X ≤ t) is the nearer fraction of `should_include_ties`."""
        return value if self.should_include_ties(level, value) else math.nextafter(value, -math.inf)


class RankTest(NamedTuple):
    """The rank test that a median over pairs inverts."""

    # Returns the fraction of pairs below 0, with those at 0 counted half, and the rows' influence.
    measure_at_zero: Callable[[], tuple[Floats, Influences]]
    # Returns the permutation law for these effective sample sizes. With True, it is conditional on
    # the ties that the rows have at θ = 0.
    build_law: Callable[[Sequence[float], bool], RankDistribution]
    is_slope: bool


class Quantile(NamedTuple):
    # The fraction of the population's tuples below the estimated quantile.
    level: float
    value: float
    distribution: EmpiricalCdf
    rank_test: RankTest | None = None


def accumulate_fractions(weights: Floats) -> Floats:
    """Return cumulative fractions of `weights`, summed in long double to resolve single tuples."""
    sums = np.cumsum(weights, dtype=np.longdouble)
    return np.asarray(sums / sums[-1], np.float64)


def compute_quantile_ranks(level: float | Fraction, total: int, weighted: bool) -> tuple[int, int]:
    """Return the two 1-based ranks among `total` whose values average to the quantile.

    They differ only if `level` falls between two ranks (Hyndman and Fan 1996, definition 2).
    """
    # NumPy rounds this product, which decides whether 0.3 of 10 values are exactly 3.
    position = Fraction(level * total) if total < 2**53 else Fraction(level) * total
    tolerance = total >> _ROUNDING_BITS if weighted else 0
    lower, upper = math.ceil(position - tolerance), math.floor(position + tolerance) + 1
    return min(max(lower, 1), total), min(upper if level else 1, total)


def compute_quantile_fractions(level: float, tuple_count: int | None) -> tuple[float, float]:
    """Return `compute_quantile_ranks` as fractions. `tuple_count` is None for weighted tuples."""
    is_exact = tuple_count is not None and tuple_count < 2 ** (_ROUNDING_BITS - 2)
    total = tuple_count if tuple_count and is_exact else 2**60
    lower, upper = compute_quantile_ranks(level, total, not is_exact)
    return (lower - 0.5) / total, (upper - 0.5) / total


def compute_midpoint(lower: float, upper: float) -> float:
    """Return the midpoint, rounded as in NumPy's quantiles."""
    difference = upper - lower
    return upper - difference / 2 if math.isfinite(difference) else lower / 2 + upper / 2


def compute_quantile(
    distribution: EmpiricalCdf, level: float, tuple_count: int | None = None
) -> Quantile:
    lower, upper = distribution.invert(compute_quantile_fractions(level, tuple_count)).tolist()
    return Quantile(level, compute_midpoint(lower, upper), distribution)
