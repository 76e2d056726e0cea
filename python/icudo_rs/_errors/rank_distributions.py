"""Permutation distributions of the fraction of pairs whose value lies below the true median.

For slopes that fraction is Kendall's inversion count, and for midpoints it is Wilcoxon's
signed-rank sum. Two samples are the slopes of a binary x, which gives the Mann–Whitney count.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from icudo_rs._base.types import Array, Floats

# Up to this many rows outside the largest group, and this many pairs, the distribution is exact.
_MAX_EXACT_ROWS, _MAX_EXACT_PAIRS = 30, 2**14
# For a random walk's slopes, (F − 1/2) / √(F (1 − F)) is nearly normal with this deviation, where F
# is the fraction below the drift. Simulated with 30 to 300 rows, at tail probabilities to 0.001.
_RANDOM_WALK_DEVIATION = 0.72


class RankDistribution(NamedTuple):
    """The distribution of a count of pairs, which is symmetric about `pair_count / 2`."""

    pair_count: float
    variance: float
    # The informative rows: those outside the largest group of equal x, or all rows for midpoints,
    # reduced in proportion to the ties at 0.
    row_count: float
    # The exact CDF up to the centre, or None for the normal approximation.
    cdf: Floats | None = None

    def get_tail_probabilities(self, fractions: Floats) -> Floats:
        """Return the one-sided p-values of `fractions` of the pairs, each in its nearer tail."""
        from scipy.special import ndtr

        counts = np.minimum(fractions, 1 - fractions) * self.pair_count
        if self.cdf is not None:
            return self.cdf.take(np.rint(counts).astype(np.intp), mode="clip")
        return np.asarray(ndtr((counts + 0.5 - self.pair_count / 2) / math.sqrt(self.variance)))


def get_random_walk_tails(fractions: Floats) -> Floats:
    """Return the one-sided p-values of `fractions` of the slopes of a random walk."""
    from scipy.special import ndtr

    with np.errstate(divide="ignore"):
        ratios = np.abs(fractions - 0.5) / np.sqrt(fractions * (1 - fractions))
    return np.asarray(ndtr(-ratios / _RANDOM_WALK_DEVIATION))


def count_effective_rows(row_count: float, influence: Floats, counts: Array | None) -> float:
    """Return n (1 − ρ) / (1 + ρ), where ρ is the lag-1 autocorrelation of `influence`.

    The mean of a first-order autoregression has the variance of that many independent rows.
    """
    squares = float(np.einsum("i,i", influence, influence))
    repeats = 0.0 if counts is None else float(np.einsum("i,i,i", influence, influence, counts - 1))
    if squares == 0:
        return row_count
    products = float(np.einsum("i,i", influence[1:], influence[:-1]))
    correlation = (products + repeats) / (squares + repeats)
    # Detrending and ranking bias the estimate downwards. `make calibration` checks this margin.
    correlation = min(max(correlation + (4 + 8 * correlation) / row_count, 0.0), 1.0)
    return max(row_count * (1 - correlation) / (1 + correlation), 1.0)


def build_inversion_distribution(
    x_ties: Array, row_count: float, y_ties: Array | None = None
) -> RankDistribution:
    """Return the distribution for groups of equal x and of equal y with these sizes.

    `row_count` is the effective size, which is below the groups' total for weighted or serial rows.
    """
    n, total = max(row_count, 2.0), float(x_ties.sum())
    x_pairs, x_triples = _get_untied_fractions(x_ties)
    y_pairs, y_triples = (1.0, 1.0) if y_ties is None else _get_untied_fractions(y_ties)
    all_pairs = n * (n - 1) / 2
    variance = all_pairs * (2 * (n - 2) / 9 * x_triples * y_triples + x_pairs * y_pairs) / 4
    result = RankDistribution(
        all_pairs * x_pairs, variance, n * y_pairs * (1 - float(x_ties.max()) / total)
    )
    is_small = round(result.row_count) <= _MAX_EXACT_ROWS and result.pair_count <= _MAX_EXACT_PAIRS
    if is_small and y_ties is None and x_ties.dtype.kind == "i" and n == total:
        return result._replace(cdf=_compute_inversion_cdf(tuple(sorted(x_ties.tolist()))))
    return result


def build_signed_rank_distribution(
    row_count: float, ties: Array | None = None, has_zeros: bool = False
) -> RankDistribution:
    """Return the distribution for `ties`, the sizes of groups of equal |x| in increasing order.

    Zeros are ranked but have no sign. `row_count` is as in `build_inversion_distribution`.
    """
    n = row_count
    pair_count, variance = n * (n + 1) / 2, n * (n + 1) * (2 * n + 1) / 24
    if ties is not None:
        sizes = ties * (n / ties.sum())
        squares = sizes * np.square(np.cumsum(sizes) - (sizes - 1) / 2)
        nonzero = slice(int(has_zeros), None)
        return RankDistribution(
            pair_count, float(squares[nonzero].sum()) / 4, float(sizes[nonzero].sum())
        )
    is_exact = n <= _MAX_EXACT_ROWS and n == int(n)
    return RankDistribution(
        pair_count, variance, n, _compute_signed_rank_cdf(int(n)) if is_exact else None
    )


def _get_untied_fractions(ties: Array) -> tuple[float, float]:
    """Return the fractions of pairs and of triples that do not lie within one group."""
    n = float(ties.sum())
    if n == len(ties):
        return 1.0, 1.0
    sizes = ties.astype(np.float64)
    pairs = sizes * (sizes - 1)
    tied_triples = float((pairs * (sizes - 2)).sum()) / (n * (n - 1) * (n - 2)) if n > 2 else 0.0
    return 1 - float(pairs.sum()) / (n * (n - 1)), 1 - tied_triples


@lru_cache(maxsize=64)
def _compute_inversion_cdf(sizes: tuple[int, ...]) -> Floats:
    """Expand the q-multinomial coefficient of the increasing group `sizes`, a factor per row."""
    pair_count = (sum(sizes) ** 2 - sum(size**2 for size in sizes)) // 2
    length = pair_count // 2 + 1
    frequencies = np.zeros(length)
    frequencies[0] = 1
    positions = [position for size in sizes[:-1] for position in range(1, size + 1)]
    for row, position in enumerate(positions, sizes[-1] + 1):
        # Multiply by (1 − q^row) / (1 − q^position), normalised to 1 at q = 1.
        frequencies[row:] -= frequencies[:-row].copy()
        padded = np.append(frequencies, np.zeros(-length % position)).reshape(-1, position)
        frequencies = padded.cumsum(axis=0).ravel()[:length] * (position / row)
    return frequencies.cumsum()


@lru_cache(maxsize=_MAX_EXACT_ROWS)
def _compute_signed_rank_cdf(row_count: int) -> Floats:
    frequencies = np.zeros(row_count * (row_count + 1) // 4 + 1)
    frequencies[0] = 0.5**row_count
    for rank in range(1, row_count + 1):
        frequencies[rank:] += frequencies[:-rank].copy()
    return frequencies.cumsum()
