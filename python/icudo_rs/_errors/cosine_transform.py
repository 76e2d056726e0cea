"""The low-frequency cosine coefficients of a series of influence, and how many to use.

The coefficients are nearly independent, and each has the long-run variance (Lazarus, Lewis, Stock
and Watson 2018). That holds only for periods longer than the series' dependence. Higher frequencies
have less variance.
"""

import math
from collections.abc import Sequence

import numpy as np

from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Floats, Indices
from icudo_rs._errors.influence import compute_product_error
from icudo_rs._errors.moments import compute_satterthwaite_dof

# More coefficients give a more precise variance, but miss long-range dependence. Fewer than the
# minimum would widen an interval by far more than they gain. The serial cases of `make calibration`
# check this trade-off.
_MIN_COSINES, _MAX_COSINES = 4, 32
# Lazarus and others derive their rule for an autoregression with this correlation.
_ASSUMED_CORRELATION = 0.7
# Autocorrelation is measured on the totals of at most this many short and long blocks of rows. That
# of the long blocks is reduced by `_CORRELATION_Z` standard errors.
_MAX_BLOCKS, _MAX_LONG_BLOCKS, _CORRELATION_Z = 256, 40, 2.5


def compute_cosine_coefficients(
    replicates: Sequence[Floats], counts: Indices | None, runtime: Runtime
) -> list[Floats]:
    """Transform one or two `replicates` of the influence from k × rows to k × coefficients."""
    n = replicates[0].shape[1] if counts is None else int(counts.sum())
    cosine_count = max(min(int(_choose_cosine_count(n, _ASSUMED_CORRELATION)), _MAX_COSINES), 1)
    if cosine_count > _MIN_COSINES:
        limit = _limit_cosine_count([_sum_blocks(series, n, counts) for series in replicates])
        cosine_count = max(int(min(limit, cosine_count)), _MIN_COSINES)
    return [_compute_dct(series, n, cosine_count, counts, runtime) for series in replicates]


def compute_cosine_dof(cosine_count: int, variances: Floats, counts: Indices | None) -> float:
    """Return the degrees of freedom for rows whose expected ψ² are proportional to `variances`.

    The coefficients resolve about `cosine_count` blocks of time. Each block has one degree of
    freedom, weighted by its variance.
    """
    ends = np.arange(len(variances) + 1) if counts is None else np.append(0, np.cumsum(counts))
    sums = np.append(0, np.cumsum(variances if counts is None else variances * counts))
    block_totals = np.diff(np.interp(np.linspace(0, ends[-1], cosine_count + 1), ends, sums))
    return float(compute_satterthwaite_dof(block_totals, 1))


def truncate_coefficients(coefficients: Floats, cosine_count: int) -> Floats:
    """Return the `coefficients` as if only the first `cosine_count` had been computed."""
    return coefficients[:, :cosine_count] * math.sqrt(coefficients.shape[1] / cosine_count)


def _limit_cosine_count(block_totals: Sequence[Floats]) -> float:
    """Return the number of coefficients that the autocorrelation of the blocks allows.

    A slow drift under much noise shows only in the long blocks.
    """
    block_count = block_totals[0].shape[1]
    run_length = -(-block_count // _MAX_LONG_BLOCKS)
    long_totals = [_sum_runs(each, run_length) for each in block_totals]
    long_count, long_correlation = block_count // run_length, _estimate_autocorrelation(long_totals)
    long_correlation -= _CORRELATION_Z * math.sqrt((1 - long_correlation**2) / long_count)
    return min(
        _choose_cosine_count(block_count, _estimate_autocorrelation(block_totals)),
        _choose_cosine_count(long_count, long_correlation),
    )


def _choose_cosine_count(length: int, correlation: float) -> float:
    """Return 0.4 n^(2/3) (Lazarus and others), adjusted to an autoregression with correlation ρ.

    The number goes as the inverse cube root of the spectrum's curvature at 0, 2ρ / (1 − ρ)².
    """
    if correlation <= 0:
        return math.inf
    actual, assumed = ((1 - rho) ** 2 / rho for rho in (correlation, _ASSUMED_CORRELATION))
    return float(0.4 * length ** (2 / 3) * (actual / assumed) ** (1 / 3))


def _sum_blocks(series: Floats, n: int, counts: Indices | None) -> Floats:
    """Sum `series` over at most `_MAX_BLOCKS` equal blocks of its `n` time steps."""
    length = -(-n // _MAX_BLOCKS)
    if counts is None:
        return _sum_runs(series, length)
    with np.errstate(over="ignore", invalid="ignore"):
        # An edge may fall among the copies of a row.
        ends, edges = np.cumsum(counts), np.arange(0, n + 1, length)
        rows = ends.searchsorted(edges)
        cumulative = np.cumsum(series * counts, axis=1)[:, rows]
        return np.diff(cumulative - series[:, rows] * (ends[rows] - edges), axis=1)


def _sum_runs(series: Floats, length: int) -> Floats:
    """Sum each run of `length` consecutive entries, and drop the remainder."""
    run_count = series.shape[1] // length
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(
            series[:, : run_count * length].reshape(-1, run_count, length).sum(axis=2)
        )


def _estimate_autocorrelation(replicates: Sequence[Floats]) -> float:
    """Return the largest lag-1 autocorrelation among the values, clipped to [0, 1]."""
    with np.errstate(all="ignore"):
        scale = np.abs(replicates).max(axis=(0, 2))[:, None]
        first, second = replicates[0] / scale, replicates[-1] / scale
        lagged = (first[:, 1:] * second[:, :-1] + second[:, 1:] * first[:, :-1]).sum(axis=1) / 2
        # A variance that is small only through its noise would inflate the correlation.
        squares = np.maximum((first * second).sum(axis=1), 3 * compute_product_error(first, second))
        correlations = lagged / squares
    return float(np.nan_to_num(correlations, posinf=0.0).clip(0, 1).max())


def _compute_dct(
    series: Floats, n: int, cosine_count: int, counts: Indices | None, runtime: Runtime
) -> Floats:
    """Return the first coefficients of the cosine transform (DCT-II), without the constant."""
    angles = np.arange(1, cosine_count + 1) * (np.pi / n)
    if counts is not None:
        # The cosines of a row's copies add up to a product of a cosine and a ratio of sines.
        middles = np.cumsum(counts) - counts / 2
        cosines = (np.cos(a * middles) * np.sin(a / 2 * counts) / np.sin(a / 2) for a in angles)
        sums = [runtime.matmul(series, each) for each in cosines]
        return np.asarray(np.array(sums).T * math.sqrt(2 / cosine_count))
    # A time is a stride plus an offset, which makes the sums two short matrix products.
    width = math.isqrt(n - 1) + 1
    padded = np.zeros((len(series), -(-n // width) * width))
    padded[:, :n] = series
    offsets = np.outer(np.arange(width) + 0.5, angles)
    strides = np.outer(np.arange(0, n, width), angles)
    basis = np.hstack([np.cos(offsets), np.sin(offsets)])
    products = runtime.matmul(padded.reshape(-1, width), basis)
    products = products.reshape(len(series), -1, 2 * cosine_count)
    cosine_sums, sine_sums = np.split(products, 2, axis=-1)
    terms = cosine_sums * np.cos(strides) - sine_sums * np.sin(strides)
    return np.asarray(terms.sum(axis=1) * math.sqrt(2 / cosine_count))
