"""The independence test's statistic under permutations of bins, from features of the rows.

The independence statistic under permutations of y's bins, from a table of inner products.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.thread_bound import ThreadBound
from icudo_rs._base.types import Floats, Indices
from icudo_rs._methods.landmarks.features import Features, fit_whitening, sum_outer_products
from icudo_rs._methods.landmarks.pivots import PivotedCholesky
from icudo_rs._methods.tiles.pair_kernel import BlockPositions, PairKernel, predict_multiply_seconds
from icudo_rs._methods.tiles.pair_statistics import TILE_ROUNDING, Dependence
from icudo_rs.stats._permutation import DEFAULT_SECONDS, TIE_TOLERANCE, studentize

# Entries of one outer product: the number that is always allowed, and the maximum. There is one
# such matrix per pair of bins, 64 MB in total.
_DEFAULT_ENTRIES, _MAX_ENTRIES = 1200, 2**15
# Candidate fractions of a kernel's variance to lose by dropping features, in ascending order.
_LOSS_FRACTIONS = np.append(0.0, np.geomspace(1e-16, 1, 321))
# Entries are added until the loss is this small. In 10 columns that retains all quadratic features,
# which detect a quadratic dependence.
_TARGET_LOSS = 1e-4


def sum_feature_products(
    features: Sequence[Features], order: Indices, bin_count: int, runtime: Runtime
) -> BinProducts:
    """Return the products for the kernels given by inner products of x's and y's `features`."""
    (x, y), n, binned_count = features, len(order), len(order) // bin_count * bin_count
    sums = sum_outer_products(x, y, order[:binned_count], runtime, bins=bin_count)
    # The remainder rows are not permuted, so their products are divided among the bins.
    sums += sum_outer_products(x, y, order[binned_count:], runtime)[0, 0] / bin_count
    # The last two features are 1 and the squared length.
    totals = np.einsum("aaij->ij", sums)
    norm_product = float(totals[-1, -2] * totals[-2, -1])
    diagonal_terms = sums[:, :, -1, -1] * n / (n - 2)
    sums -= np.outer(totals[:, -2], totals[-2] / (n * bin_count))
    sums[:, :, -2:] = sums[:, :, :, -2:] = 0.0
    matrices = sums.reshape(bin_count**2, -1)
    products = runtime.matmul(matrices, matrices.T).reshape((bin_count,) * 4)
    first, second = np.triu_indices(bin_count)
    table = np.ascontiguousarray(products[first, :, second].reshape(len(first), -1))
    table[first == second, :: bin_count + 1] -= diagonal_terms
    weights = np.where(first == second, 1.0, 2.0)
    return BinProducts(table, weights, norm_product / ((n - 1) * (n - 2)), norm_product)


def fit_linear_features(
    pivots: Sequence[PivotedCholesky], bin_count: int, rng: np.random.Generator, runtime: Runtime
) -> list[Features]:
    """Return whitened features of all columns, whose products cost no more than the landmarks."""
    tables = [side.kernel.tables[0] for side in pivots]
    widths = [table.shape[1] for table in tables]
    cost = sum(side.landmark_count * width for side, width in zip(pivots, widths, strict=True))
    entries = min(max(cost // bin_count, _DEFAULT_ENTRIES), _MAX_ENTRIES)
    features = []
    for table, other_width in zip(tables, widths[::-1], strict=True):
        max_features = max(math.isqrt(entries), entries // other_width)
        mean, weights = fit_whitening([table], max_features, rng, runtime)
        # The weights are appended as rows, and serve as the landmarks of an inner product.
        kernel, indices = PairKernel("product", [table, weights]), np.arange(len(weights))
        features.append(Features(kernel, len(table) + indices, runtime.matmul(weights, mean)))
    return features


def select_principal_features(
    pivots: Sequence[PivotedCholesky], row_count: int, bin_count: int, runtime: Runtime
) -> list[Features]:
    """Return the leading principal components of x and y, at an equal fraction of lost variance."""
    max_entries = min(
        DEFAULT_SECONDS / (row_count * bin_count * predict_multiply_seconds()), _MAX_ENTRIES
    )
    axes, counts = [], []
    for side in pivots:
        pool_features = side.compute_pool_features()
        covariance = runtime.matmul(pool_features, pool_features.T)
        # LAPACK rounds differently for each number of threads.
        with ThreadBound(1):
            variances, vectors = np.linalg.eigh(covariance)
        cumulative_loss = np.cumsum(np.square(variances / (variances[-1] or 1.0)))
        dropped = np.searchsorted(cumulative_loss, _LOSS_FRACTIONS * cumulative_loss[-1])
        counts.append(len(cumulative_loss) - dropped)
        axes.append(vectors.T[::-1])
    entries = counts[0] * counts[1]
    is_candidate = (entries <= _DEFAULT_ENTRIES) | (_LOSS_FRACTIONS >= _TARGET_LOSS)
    choice = np.argmax(is_candidate & (entries <= max(max_entries, entries[-1])))
    selected = []
    for side, vectors, count in zip(pivots, axes, counts, strict=True):
        features = side.build_features()
        assert features.transform is not None
        components = vectors[: count[choice]]
        # Landmarks shrink the minor components, which would underweight them.
        components = components * np.sqrt(side.estimate_eigenvalue_factors(components))[:, None]
        transform = runtime.matmul(components, features.transform)
        selected.append(features._replace(transform=transform))
    return selected


_TILE_ROWS = 384


class BinProducts(NamedTuple):
    """n (n − 3) times the unbiased statistic, as `_core.paired_sums` evaluates it."""

    # The inner products of x's tile for bins i ≤ j (rows) with y's for bins a, b (columns).
    table: Floats
    weights: Floats
    constant: float
    # The magnitude of the statistic's terms, which sets the tolerance for ties.
    magnitude: float

    def compute_values(self, permutations: Indices) -> Floats:
        return _core.paired_sums(self.table, self.weights, permutations) + self.constant

    def compute_studentized(self, permutations: Indices) -> Floats:
        """Return the statistic over its standard error under each permutation.

        After `mask_dependent_pairs`, the terms are uncorrelated under the null, for any variances.
        """
        table = self.table / (self.magnitude or 1.0)
        values = _core.paired_sums(table, self.weights, permutations)
        variances = _core.paired_sums(np.square(table), np.square(self.weights), permutations)
        return self.magnitude * studentize(values, variances, 1.0)

    def mask_dependent_pairs(self, bin_count: int, max_lag: int) -> BinProducts:
        """Omit the pairs of bins at most `max_lag` apart, and centre the remaining products.

        Dependent pairs also shift the centring of all others, which the second step undoes.
        """
        is_used = np.abs(np.subtract.outer(np.arange(bin_count), np.arange(bin_count))) > max_lag
        selection = np.ix_(is_used[np.triu_indices(bin_count)], is_used.ravel())
        used, table = self.table[selection], np.zeros_like(self.table)
        used -= used.mean(axis=0)
        table[selection] = used - used.mean(axis=1, keepdims=True)
        return BinProducts(table, self.weights / is_used.mean(), 0.0, self.magnitude)


def sum_all_pairs(
    dependence: Dependence, order: Indices, bin_count: int | None, runtime: Runtime
) -> BinProducts:
    """Return the exact products of the rows in `order`. `bin_count=None` permutes single rows."""
    n = len(order)
    offsets = dependence.compute_centering_offsets(
        BlockPositions(order, [np.array([0, n])]), runtime
    )
    matrices = _CenteredMatrices(dependence.kernels, order, offsets, runtime)
    terms = (
        _compute_row_terms(matrices, n)
        if bin_count is None
        else _compute_bin_terms(matrices, n, bin_count, runtime)
    )
    # The tie tolerance includes the rounding error of the uncentered values.
    norms, uncentered_norms = (
        np.sqrt(matrices.sums_of_squares),
        np.sqrt(2 * n * np.square(offsets).sum(axis=1)),
    )
    return BinProducts(
        *terms, norms.prod() + TILE_ROUNDING / TIE_TOLERANCE * (uncentered_norms @ norms[::-1])
    )


class _CenteredMatrices:
    """Tiles of the two U-centred matrices. Centring commutes with permuting the rows."""

    def __init__(
        self,
        kernels: Sequence[PairKernel],
        order: Indices,
        offsets: Sequence[Floats],
        runtime: Runtime,
    ) -> None:
        self._sides = list(zip(kernels, offsets, strict=True))
        self._order, self._runtime = order, runtime
        # Of each matrix, accumulated over the computed tiles.
        self.sums_of_squares = np.zeros(2)

    def compute_tiles(self, rows: Indices, columns: Indices) -> list[Floats]:
        """Return x's and y's tile. `rows` and `columns` must be disjoint or the same object."""
        tiles = []
        for side, (pairs, offsets) in enumerate(self._sides):
            tile = pairs.compute_matrix(self._order[rows], self._order[columns], self._runtime)
            tile -= offsets[columns]
            tile -= offsets[rows, None]
            if rows is columns:
                np.fill_diagonal(tile, 0.0)
            self.sums_of_squares[side] += np.einsum("ij,ij->", tile, tile)
            tiles.append(tile)
        return tiles


def _compute_row_terms(matrices: _CenteredMatrices, n: int) -> tuple[Floats, Floats, float]:
    """Return `table`, `weights` and `constant` of `BinProducts` for bins of one row."""
    rows = np.arange(n)
    a, b = matrices.compute_tiles(rows, rows)
    return b.reshape(1, -1), 2 * a[rows[:, None] <= rows], 0.0


def _compute_bin_terms(
    matrices: _CenteredMatrices, n: int, bin_count: int, runtime: Runtime
) -> tuple[Floats, Floats, float]:
    """Return `table`, `weights` and `constant` of `BinProducts` for `bin_count` equal bins."""
    bin_size, step = n // bin_count, _TILE_ROWS // bin_count
    positions, fixed = (
        np.arange(bin_count * bin_size).reshape(bin_count, bin_size),
        np.arange(bin_count * bin_size, n),
    )
    slices = [positions[:, start : start + step].ravel() for start in range(0, bin_size, step)]
    # Both matrices are symmetric, so only x's bins i ≤ j are needed.
    first, second = np.nonzero(np.arange(bin_count)[:, None] <= np.arange(bin_count))
    products = np.zeros((len(first), bin_count**2))
    runtime.add_expected_work(len(slices) * (len(slices) + 1) // 2 * len(slices[0]) ** 2)
    for index, rows in enumerate(slices):
        for columns in slices[index:]:
            a, b = (
                tile.reshape(bin_count, -1, bin_count, len(columns) // bin_count).swapaxes(1, 2)
                for tile in matrices.compute_tiles(rows, columns)
            )
            products += runtime.matmul(
                a[first, second].reshape(len(first), -1), b.reshape(bin_count**2, -1).T
            )
            if rows is not columns:
                # An off-diagonal tile also represents its transpose.
                mirrored = b.swapaxes(0, 1).reshape(bin_count**2, -1)
                products += runtime.matmul(a[second, first].reshape(len(first), -1), mirrored.T)
            runtime.advance(len(slices[0]) ** 2)
    constant = 0.0
    if len(fixed):
        x, y = (
            tile.reshape(bin_count, -1) for tile in matrices.compute_tiles(positions.ravel(), fixed)
        )
        # A bin's products with the fixed rows are permuted like its diagonal tile.
        products[first == second, :: bin_count + 1] += runtime.matmul(2 * x, y.T)
        constant = float(np.einsum("ij,ij->", *matrices.compute_tiles(fixed, fixed)))
    return products, np.where(first == second, 1.0, 2.0), constant
