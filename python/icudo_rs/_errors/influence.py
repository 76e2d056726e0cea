"""The influence of rows, and the sampling variance that follows from it.

Let hᵢ be the kernel's mean over the tuples that hold row i, and U its mean over all. A row of a
sample with n rows and d slots has the influence ψᵢ = d (hᵢ − U) / n. To first order, U less the
population value is Σψᵢ (Hoeffding 1948). Every method reports ψ, and only this package turns it
into a variance.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from icudo_rs._base.types import TINY, Array, Floats, Indices
from icudo_rs._base.vectors import average_rows, compute_column_variances
from icudo_rs._errors.moments import Moments, compute_term_moments

# Maximum number of values with a covariance matrix, which would otherwise dominate a result's size.
MAX_COVARIANCE_SIZE = 512


class Influence(NamedTuple):
    """The ψ of one sample's rows, on each of k values."""

    size: int
    order: int
    # k × rows. Estimates from random rows have a further first axis of independent groups.
    values: Floats
    # If `values` is noisy, a second estimate with independent noise. The product of the two is
    # unbiased for ψ², which a square would not be.
    replicate: Floats | None = None
    # The number of rows that each entry represents, or None for one each.
    counts: Array | None = None
    # The row of each entry, if they are not all the sample's rows in their order.
    row_indices: Indices | None = None
    # The contribution to Σψᵢ² that the entries lack, as from pairs of outliers; inf if unknown.
    missing_squares: Floats | float = 0.0
    # The standard error of Σψᵢ² that comes from having entries for only some rows.
    error: Floats | float = 0.0
    # For a series: proportional to each row's expected ψ², weights aside, if that differs by row.
    leverage: Floats | None = None

    def compute_noise_variance(self) -> Floats:
        """Return the variance of the noise in `values`, summed over the rows."""
        differences = self.values - (self.values if self.replicate is None else self.replicate)
        counted = differences if self.counts is None else differences * self.counts
        return np.asarray(np.einsum("ki,ki->k", differences, counted) / 2)

    def compute_moments(self, weights: Floats | None = None, value_index: int = 0) -> Moments:
        """Return the moments of one value's influence, including any sampling noise in it."""
        values = self.values[..., value_index, :]
        values = (
            values if self.replicate is None else (values + self.replicate[..., value_index, :]) / 2
        )
        if values.ndim > 1:
            assert self.counts is not None
            counts = np.tile(self.counts / len(values), len(values))
            return compute_term_moments(values.ravel(), self.size, counts)
        if weights is not None and self.row_indices is not None:
            weights = weights.take(self.row_indices)
        size = self.size if self.counts is not None else len(values)
        return compute_term_moments(values, size, self.counts, weights)

    def sum_squares(self) -> InfluenceSquares:
        """Return Σψᵢ² for each value, with its standard error and the cross products."""
        replicate = self.values if self.replicate is None else self.replicate
        replicate = replicate if self.counts is None else replicate * self.counts
        total, error = np.einsum("...i,...i", self.values, replicate), self.error
        if total.ndim > 1:
            total, error = compute_mean_and_error(total)
        elif self.replicate is not None:
            root = 1.0 if self.counts is None else np.sqrt(self.counts)
            error = np.hypot(
                error, compute_product_error(self.values * root, self.replicate * root)
            )
        if isinstance(self.missing_squares, np.ndarray) or self.missing_squares:
            total = total + self.missing_squares
        products = None
        if 1 < len(total) <= MAX_COVARIANCE_SIZE:
            products = compute_symmetric_products(self.values, replicate)
        return InfluenceSquares(self.size, self.order, total, error, products)


class InfluenceSquares(NamedTuple):
    """Σψᵢ² over one sample's rows, for each value. Independent rows need no more than this."""

    size: int
    order: int
    total: Floats
    # The standard error of `total`, where that is estimated from random tuples.
    error: Floats | float = 0.0
    # Σψᵢψᵢᵀ for several values: one estimate, or several independent ones, each k × k.
    products: Floats | None = None

    @classmethod
    def from_variance(
        cls,
        size: int,
        order: int,
        variance: Floats,
        error: Any = 0.0,
        products: Floats | None = None,
    ) -> Self:
        """Return the sums whose jackknife is `variance`, as extrapolated from blocks of rows."""
        factor = compute_jackknife_factor(max(size, order + 1), order)
        return cls(size, order, variance / factor, error / factor, products)

    def sum_squares(self) -> InfluenceSquares:
        return self


def compute_jackknife_factor(size: Any, order: Any) -> Any:
    """Return the factor from Σψᵢ² to the jackknife variance, (n − 1)/n · Σ(U₋ᵢ − U)².

    Leaving out row i changes U by ψᵢ · n / (n − d) (Arvesen 1969). For the AUC this is DeLong's
    variance.
    """
    return size * (size - 1) / (size - order) ** 2


def compute_symmetric_products(values: Floats, replicate: Floats) -> Floats:
    """Return Σψᵢψᵢᵀ, symmetrized, as estimates × k × k. For k > 32 the estimates are averaged."""
    with np.errstate(over="ignore", invalid="ignore"):
        if values.ndim > 2 and values.shape[1] > 32:
            values, replicate = np.hstack(list(values)) / len(values), np.hstack(list(replicate))
        products = (values @ replicate.swapaxes(-1, -2)).reshape(-1, *[values.shape[-2]] * 2)
        return np.asarray(products / 2 + products.swapaxes(1, 2) / 2)


def compute_product_error(values: Floats, replicate: Floats) -> Floats:
    """Return the standard error of Σab over independent entries, where a and b both estimate t.

    With noise of variance v in each, Var(ab) = 2t²v + v², which is the mean of (a² − b²)² / 4.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        differences = (values - replicate) * (values + replicate)
        scale = np.abs(differences).max(axis=-1, keepdims=True) + TINY
        differences /= scale
        return np.asarray(
            scale[:, 0] / 2 * np.sqrt(np.einsum("ki,ki->k", differences, differences))
        )


def compute_mean_and_error(estimates: Floats) -> tuple[Floats, Floats]:
    """Return the mean along the first axis and its standard error, scaled to avoid overflow."""
    scale = np.abs(estimates).max(axis=0) + TINY
    deviation = scale * np.sqrt(compute_column_variances(estimates / scale))
    return average_rows(estimates), deviation / math.sqrt(len(estimates))
