"""The degrees of freedom of a sum of variances.

The third and fourth moments of an estimate's influence, which shape a skewed interval.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from icudo_rs._base.types import Array, Floats


def compute_satterthwaite_dof(
    variances: Sequence[Any] | Floats, dofs: Sequence[Any] | Floats | int
) -> Any:
    """Return (Σv)² / Σ(v² / f), the degrees of freedom of a sum of independent `variances` v.

    The formula is Satterthwaite's (1946) and Welch's (1947). `dofs` holds each f, and the sums run
    over the first axis. Where Σv is 0 or unknown, the result is the minimum f.
    """
    table = np.asarray(variances, np.float64)
    with np.errstate(invalid="ignore", divide="ignore"):
        fractions = table / table.sum(axis=0)
        if isinstance(dofs, int):
            inverse, min_dof = np.einsum("i...,i...", fractions, fractions) / dofs, float(dofs)
        else:
            inverse = sum(fraction**2 / f for fraction, f in zip(fractions, dofs, strict=True))
            min_dof = min(map(np.min, dofs))
        return np.where(np.isnan(inverse), min_dof, np.divide(1, inverse))


# A chunk of this many entries and its powers fit in the cache.
_CHUNK_SIZE = 2**14


class Moments(NamedTuple):
    """The standardized moments of a sum of independent terms ψ, such as rows' or clusters'."""

    # Σψ³ / (Σψ²)^1.5, the skewness of the sum.
    skewness: float = 0.0
    # The variance of Σψ² over its square. A χ² variable with f degrees of freedom has 2 / f.
    relative_variance: float = 0.0

    def dilute(self, fraction: float) -> Moments:
        """Return the moments after adding normal noise, leaving ψ a `fraction` of the variance."""
        return Moments(self.skewness * fraction**1.5, self.relative_variance * fraction**2)


def convert_power_sums(term_count: float, second: float, third: float, fourth: float) -> Moments:
    """Return the moments from Σψ², Σψ³ and Σψ⁴, which must be on a scale near 1."""
    if not (second > 1e-100 and fourth < math.inf):
        return Moments()
    return Moments(third / second**1.5, max(fourth / second**2 - 1 / term_count, 0.0))


def compute_term_moments(
    terms: Floats, size: float, counts: Array | None = None, deviations: Floats | None = None
) -> Moments:
    """Return the moments of a sum of `size` terms, where each entry is repeated `counts` times.

    `deviations` are proportional to the terms' expected standard deviations, if those differ. A few
    large terms then dominate Σψ³, which becomes imprecise. Dividing each term by its deviation
    gives a more precise estimate, which is valid only if all then have one distribution. So the
    skewness is the mean of the two estimates.
    """
    with np.errstate(all="ignore"):
        scale = 1 / np.sqrt(np.einsum("i,i", terms, terms))
        sums = np.zeros((1 if deviations is None else 3, 3))
        for start in range(0, len(terms), _CHUNK_SIZE):
            chunk = slice(start, start + _CHUNK_SIZE)
            scaled, copies = terms[chunk] * scale, None if counts is None else counts[chunk]
            sums[0] += _sum_powers(scaled, copies)
            if deviations is not None:
                chunk_deviations = deviations[chunk]
                sums[1] += _sum_powers(
                    np.where(chunk_deviations > 0, scaled / chunk_deviations, 0.0), copies
                )
                sums[2] += _sum_powers(chunk_deviations, copies)
    observed, *others = [convert_power_sums(size, *power_sums) for power_sums in sums.tolist()]
    if not others:
        return observed
    standardized, expected = others
    modeled = standardized.skewness * math.sqrt(size) * expected.skewness
    return observed._replace(skewness=(observed.skewness + min(max(modeled, -1.0), 1.0)) / 2)


def _sum_powers(terms: Floats, counts: Array | None) -> tuple[float, float, float]:
    """Return Σψ², Σψ³ and Σψ⁴."""
    squares = terms * terms
    counted = squares if counts is None else squares * counts
    return counted.sum(), np.einsum("i,i", counted, terms), np.einsum("i,i", counted, squares)


def combine_moments(components: Sequence[Moments], variances: Iterable[float]) -> Moments:
    """Return the moments of a sum of independent estimates. A negative variance counts as 0."""
    variances = [max(float(each), 0.0) for each in variances]
    if not 0 < (total := sum(variances)) < math.inf:
        return Moments()
    skewness = roughness = 0.0
    for component, variance in zip(components, variances, strict=True):
        diluted = component.dilute(variance / total)
        skewness, roughness = skewness + diluted.skewness, roughness + diluted.relative_variance
    return Moments(skewness, roughness)
