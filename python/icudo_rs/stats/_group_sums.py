"""The two-sample statistics under permutations of bins, from the kernel's sums between groups.

The kernel's sums between the groups of a two-sample test: from all pairs, or by landmarks.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.thread_bound import ThreadBound
from icudo_rs._base.types import Floats, Indices
from icudo_rs._input.rows import Rows
from icudo_rs._methods.landmarks.features import fit_whitening, sum_rows
from icudo_rs._methods.landmarks.pivots import PivotedCholesky, choose_pool_size
from icudo_rs._methods.tiles.pair_kernel import PairKernel, bind_pair_kernel, require_finite
from icudo_rs.stats import _landmarks
from icudo_rs.stats._bandwidth import choose_bandwidth
from icudo_rs.stats._bins import Bins, plan_bins
from icudo_rs.stats._permutation import (
    count_affordable_rows,
    count_narrow_rows,
    get_landmark_fraction,
    studentize,
)

if TYPE_CHECKING:
    from icudo_rs._dask.feature_sums import DaskPointSamples

# Each iteration of masked centring shrinks the error by about one group's fraction of the rows.
_CENTERING_ITERATIONS = 20
# A sample's dispersion below this fraction of the pooled one may be rounding.
_MIN_RELATIVE_DISPERSION = 1e-9


def make_discrepancy(
    statistics: Sequence[GroupSums], runtime: Runtime
) -> Callable[[Indices], Floats]:
    """Return a function from permutations to one row of values for each statistic.

    For dependent rows those are studentised, and the unstudentised first statistic precedes them.
    """
    bins = statistics[0].bins

    def compute_values(permutations: Indices) -> Floats:
        labels = bins.assign_labels(permutations)
        if bins.pair_mask is None:
            return np.array([_compute_discrepancy(sums, labels, runtime) for sums in statistics])
        results = [_compute_masked_discrepancy(sums, labels, runtime) for sums in statistics]
        return np.array([results[0][0], *(studentized for _, studentized in results)])

    return compute_values


def _compute_discrepancy(group_sums: GroupSums, labels: Floats, runtime: Runtime) -> Floats:
    """Return the statistic for each row of `labels`, for independent rows in equal bins."""
    bins, sums = group_sums.bins, group_sums.sums
    # Pairs within a thinned bin lie farther apart than independent rows, so they are left out.
    omitted = bins.bin_size if bins.is_stratified else 1
    if bins.is_stratified:
        sums = sums - np.diag(sums.diagonal())
    small_size = int((labels[0] * np.diff(bins.edges)).sum())
    large_size = int(bins.edges[-1]) - small_size
    # The sums within the larger sample and across follow from those within the smaller.
    small_sum = np.einsum("ij,ij->i", runtime.matmul(labels, sums), labels)
    between_sum = np.einsum("ij,j->i", labels, sums.sum(axis=1)) - small_sum
    large_sum = sums.sum() - small_sum - 2 * between_sum
    within_means = small_sum / (small_size * max(small_size - omitted, 1))
    within_means += large_sum / (large_size * max(large_size - omitted, 1))
    return np.asarray(within_means - 2 * between_sum / (small_size * large_size))


def _compute_masked_discrepancy(
    group_sums: GroupSums, labels: Floats, runtime: Runtime
) -> tuple[Floats, Floats]:
    """Return the statistic on the unmasked pairs, and its studentised form.

    Under the null, the centred terms of distinct pairs of bins are uncorrelated whatever the
    bins' variances, so the sum of their squares estimates the statistic's variance.
    """
    bins, sums, magnitude, dispersions = group_sums
    assert bins.pair_mask is not None and dispersions is not None
    memberships, sizes = np.array([labels, 1 - labels]), np.diff(bins.edges).astype(np.float64)

    def sum_by_sample(matrix: Floats) -> Floats:
        """Samples × samples × permutations."""
        return np.asarray(
            np.einsum("apg,bpg->abp", runtime.matmul(memberships, matrix), memberships)
        )

    pair_counts = np.outer(sizes, sizes) * bins.pair_mask
    sums = sums * bins.pair_mask
    weights = np.array([[1.0, -1.0], [-1.0, 1.0]])[..., None] / sum_by_sample(pair_counts).clip(1)
    # Dividing by `magnitude` keeps the squares within the range of a float.
    centered = _center_sums(sums, pair_counts) / (magnitude or 1.0)
    raw, values = (
        (weights * sum_by_sample(matrix)).sum(axis=(0, 1)) for matrix in (sums, centered)
    )
    factors = np.sqrt(_compute_dispersion_ratios(dispersions, sizes, memberships))
    weights = weights * factors[:, None] * factors
    variances = (np.square(weights) * sum_by_sample(np.square(centered))).sum(axis=(0, 1))
    if bins.shared_bin_count:
        # A shared bin is one unit, so the square of its term has the products of its halves.
        halves = np.arange(2 * bins.shared_bin_count)
        swap = np.zeros_like(centered)
        swap[bins.bin_count + halves, bins.bin_count + (halves ^ 1)] = 1.0
        row_swapped = runtime.matmul(swap, centered)
        products = 2 * weights[::-1] * sum_by_sample(centered * row_swapped)
        products += weights[::-1, ::-1] * sum_by_sample(
            centered * runtime.matmul(row_swapped, swap)
        )
        variances += (weights * products).sum(axis=(0, 1))
    return raw, magnitude * studentize(values, 2 * variances, 1.0)


def _compute_dispersion_ratios(dispersions: Floats, sizes: Floats, memberships: Floats) -> Floats:
    """Return the pooled rows' mean dispersion over each sample's, as samples × permutations.

    The samples have one marginal distribution under the null, so only their design effects differ.
    Scaling a sample's variance by this ratio keeps its design effect and pools the rest, as a
    score test does. Otherwise a sample that missed a rare event would have almost no variance.
    """
    if not (pooled := dispersions.sum() / sizes.sum()) > 0:
        return np.ones(memberships.shape[:2])
    totals = np.einsum("apg,g->ap", memberships, dispersions / pooled)
    means = totals / np.einsum("apg,g->ap", memberships, sizes).clip(1)
    return np.asarray(1 / means.clip(_MIN_RELATIVE_DISPERSION))


def _center_sums(sums: Floats, pair_counts: Floats) -> Floats:
    """Subtract the least-squares fit of additive group effects, so that every row sums to 0."""
    row_counts = pair_counts.sum(axis=1).clip(1)
    for _ in range(_CENTERING_ITERATIONS):
        row_sums = sums.sum(axis=1)
        effects = row_sums / row_counts - row_sums.sum() / row_counts.sum() / 2
        sums = sums - pair_counts * (effects[:, None] + effects)
    return sums


# With fewer rows, the narrowest bandwidth has too few close pairs to justify its cost.
_NARROWEST_MIN_ROWS = 128
# The default budget allows this many landmarks for a Dask collection, regardless of time.
_DASK_DEFAULT_RANK = 256


class GroupSums(NamedTuple):
    bins: Bins
    # Groups × groups: the kernel's sum over ordered pairs of distinct rows. Distances are negated.
    sums: Floats
    # The magnitude of the statistic's terms, which sets the tolerance for ties.
    magnitude: float
    # For dependent rows: each group's total squared distance from the pooled mean in feature space.
    dispersions: Floats | None = None


class SumsResult(NamedTuple):
    # One for each statistic. The first is the reported one.
    statistics: list[GroupSums]
    evaluations: int
    parameters: dict[str, Any]


class KernelOptions(NamedTuple):
    name: str
    bandwidth: float | None
    # Whether narrower bandwidths are added.
    is_auto: bool


def sum_groups_in_memory(
    samples: Sequence[Rows],
    options: KernelOptions,
    draw_bins: Callable[[int], Bins],
    max_evaluations: int | None,
    rng: np.random.Generator,
    runtime: Runtime,
) -> SumsResult:
    """Return the group sums over all pairs, or by landmarks. `draw_bins` takes `max_rows`."""
    pairs, parameters = _build_pair_kernel(samples, options, runtime)
    fraction, tables = get_landmark_fraction(options.is_auto), list(pairs.tables)
    if chosen := _landmarks.choose_landmarks(
        [pairs], pairs.seconds, max_evaluations, rng, runtime, fraction
    ):
        (pivots,), bins = chosen, draw_bins(pairs.row_count)
        mean, weights = fit_whitening(tables, tables[0].shape[1], rng, runtime)
        features = pivots.build_features().sum_segments(bins.order, bins.edges, runtime)
        linear = runtime.matmul(sum_rows(tables, mean, bins.order, bins.edges), weights.T)
        result = _sum_feature_pairs(pivots, features, linear, bins, parameters, runtime)
        narrow_bins = _subsample_for_landmarks(bins, pivots, options, max_evaluations)
        return _add_narrow_sums(result, pairs, narrow_bins, runtime)
    bins = draw_bins(count_affordable_rows(max_evaluations, pairs.seconds))
    statistics = _sum_pairs(pairs, bins, options.is_auto, runtime)
    return SumsResult(statistics, math.comb(len(bins.order), 2), parameters)


def sum_groups_with_dask(
    stored: DaskPointSamples,
    options: KernelOptions,
    standardize: bool,
    max_evaluations: int | None,
    rng: np.random.Generator,
    runtime: Runtime,
) -> SumsResult:
    """Return the group sums of Dask collections, by landmarks.

    One pass draws the pool that determines the bandwidth and the landmarks. A second pass sums.
    """
    row_count = sum(stored.sizes)
    if (
        max_evaluations is not None
        and max_evaluations < _landmarks.MIN_EVALUATIONS_PER_ROW * row_count
    ):
        raise ValueError(
            f"max_evaluations={max_evaluations:,} is too small for the {row_count:,} rows of a "
            f"Dask collection; raise it to at least "
            f"{_landmarks.MIN_EVALUATIONS_PER_ROW * row_count:,}, "
            "or test a random sample"
        )
    # The progress bar counts tasks.
    with Runtime(runtime.workers, False) as silent_runtime:
        pool = stored.draw(choose_pool_size(row_count, _landmarks.POOL_ROWS), rng, standardize)
        pairs, parameters = _build_pair_kernel(pool, options, silent_runtime)
        budget = max(
            _landmarks.compute_kernel_budget([pairs], None), _DASK_DEFAULT_RANK * row_count
        )
        budget = (
            int(get_landmark_fraction(options.is_auto) * max_evaluations)
            if max_evaluations
            else budget
        )
        (pivots,) = _landmarks.fit_landmarks(
            [pairs], row_count, budget, bool(max_evaluations), rng, silent_runtime
        )
        mean, weights = fit_whitening(
            list(pairs.tables), pairs.tables[0].shape[1], rng, silent_runtime
        )
        bins = plan_bins(*sorted(stored.sizes))
        subset = _subsample_for_landmarks(bins, pivots, options, max_evaluations)
        sizes = np.diff(bins.edges)
        subset_sizes = np.diff(subset.edges) if subset else np.zeros_like(sizes)
        # The sample of each group.
        is_larger = np.append(np.arange(bins.bin_count) >= bins.small_bin_count, [False, True])
        sources = is_larger ^ (stored.sizes[0] > stored.sizes[1])
        features, row_sums, subset_rows = stored.sum_groups(
            pivots.build_features(), mean, sources, sizes, subset_sizes, rng
        )
        linear = silent_runtime.matmul(row_sums, weights.T)
        result = _sum_feature_pairs(pivots, features, linear, bins, parameters, silent_runtime)
        subset = subset and replace(subset, order=np.arange(len(subset_rows)))
        return _add_narrow_sums(
            result, replace(pairs, tables=[subset_rows]), subset, silent_runtime
        )


def _build_pair_kernel(
    samples: Sequence[Rows], options: KernelOptions, runtime: Runtime
) -> tuple[PairKernel, dict[str, Any]]:
    """Return the kernel on the pooled `samples`, and the `parameters` that report its bandwidth."""
    bandwidth = choose_bandwidth(options.name, options.bandwidth, samples, runtime)
    pairs = bind_pair_kernel(samples, options.name, bandwidth)
    return pairs, {} if bandwidth is None else {"bandwidth": bandwidth}


def _count_evaluations(pivots: PivotedCholesky, bins: Bins) -> int:
    return pivots.evaluations + pivots.landmark_count * sum(bins.row_counts)


def _subsample_for_landmarks(
    bins: Bins, pivots: PivotedCholesky, options: KernelOptions, max_evaluations: int | None
) -> Bins | None:
    """Return the rows for the narrow bandwidths, which landmarks approximate poorly."""
    if not options.is_auto:
        return None
    count = _count_evaluations(pivots, bins)
    return bins.subsample(
        count_narrow_rows(count, max_evaluations - count if max_evaluations else math.inf)
    )


def _add_narrow_sums(
    result: SumsResult, pairs: PairKernel, bins: Bins | None, runtime: Runtime
) -> SumsResult:
    """Append the narrow bandwidths' sums over `bins` to `result`, unless `bins` is None."""
    if bins is None:
        return result
    statistics = result.statistics + _sum_pairs(pairs, bins, True, runtime)[1:]
    evaluations = result.evaluations + math.comb(len(bins.order), 2)
    return SumsResult(statistics, evaluations, result.parameters)


def _sum_pairs(
    pairs: PairKernel, bins: Bins, include_narrow: bool, runtime: Runtime
) -> list[GroupSums]:
    """Return the sums at the kernel's bandwidth, then the narrow ones if `include_narrow`."""
    row_count, group_count = len(bins.order), len(bins.edges) - 1
    runtime.add_expected_work(math.comb(row_count, 2))
    upper = _core.sum_group_pairs(pairs, bins.order, bins.edges, include_narrow, runtime)
    bandwidth_count = 1 if not include_narrow else 2 if row_count < _NARROWEST_MIN_ROWS else 3
    upper = upper.reshape(group_count, group_count, -1)[..., :bandwidth_count]
    scale_factor = -pairs.value_scale if pairs.name == "euclidean" else pairs.value_scale
    sums = require_finite(np.ascontiguousarray(upper.T + upper.transpose(2, 0, 1)) * scale_factor)
    statistics = [
        GroupSums(bins, group_sums, np.abs(group_sums).sum() / row_count**2) for group_sums in sums
    ]
    if bins.pair_mask is None:
        return statistics
    diagonal = (
        np.diff(np.append(0, pairs.compute_diagonal(bins.order).cumsum())[bins.edges])
        * scale_factor
    )
    return [
        group_sums._replace(dispersions=_sum_dispersions(group_sums, diagonal))
        for group_sums in statistics
    ]


def _sum_dispersions(group_sums: GroupSums, diagonal: Floats) -> Floats:
    """Return each group's sum of the centred k(a, a), from its sum of k(a, a) in `diagonal`."""
    sizes = np.diff(group_sums.bins.edges)
    means = (group_sums.sums.sum(axis=1) + diagonal) / sizes.sum()
    return np.asarray(diagonal - 2 * means + sizes * (means.sum() / sizes.sum()))


def _predict_dispersions(pivots: PivotedCholesky, feature_sums: Floats, sizes: Indices) -> Floats:
    """Return each group's sum of squared feature norms, by regression on the features.

    Where k(a, a) is constant, the squared norm is linear in the features.
    """
    pool = pivots.compute_pool_features()
    design = np.column_stack([np.ones(pool.shape[1]), pool.T])
    # LAPACK rounds differently for each number of threads.
    with ThreadBound(1):
        coefficients = np.linalg.lstsq(design, np.square(pool).sum(axis=0))[0]
        predicted = np.column_stack([sizes, feature_sums]) @ coefficients
    # Jensen's inequality bounds the sum from below.
    predicted = np.maximum(predicted, np.square(feature_sums).sum(axis=1) / sizes.clip(1))
    # The features are centred on the pool's mean, which differs from that of all rows.
    mean = feature_sums.sum(axis=0) / sizes.sum()
    return np.asarray(
        predicted - np.einsum("gf,f->g", 2 * feature_sums - np.outer(sizes, mean), mean)
    )


def _sum_feature_pairs(
    pivots: PivotedCholesky,
    feature_sums: Floats,
    linear_sums: Floats,
    bins: Bins,
    parameters: dict[str, Any],
    runtime: Runtime,
) -> SumsResult:
    """Return the kernel's and the linear statistic's sums, from per-group feature sums."""
    row_count, scale_factor = sum(bins.row_counts), pivots.kernel.value_scale
    # Exact squared norms would cost rank² per row, so their mean over the pool is used.
    mean_squared_norm = np.square(pivots.compute_pool_features()).mean(axis=1).sum()
    sums = runtime.matmul(feature_sums, feature_sums.T) - np.diag(
        mean_squared_norm * np.diff(bins.edges)
    )
    # Include the rounding error of the uncentered kernel values.
    magnitude = np.abs(sums).sum() / row_count**2 + np.abs(pivots.build_features().centre).max()
    sums, dispersions = require_finite(sums * scale_factor), None
    if bins.pair_mask is not None:
        dispersions = _predict_dispersions(pivots, feature_sums, np.diff(bins.edges)) * scale_factor
    statistics = [GroupSums(bins, sums, magnitude * scale_factor, dispersions)]
    sums = runtime.matmul(linear_sums, linear_sums.T)
    # An extreme row may overflow here and not in a bounded kernel.
    if np.isfinite(np.square(sums).sum()):
        statistics.append(GroupSums(bins, sums, np.abs(sums).sum() / row_count**2 + 1, dispersions))
    parameters = {**parameters, "landmarks": pivots.landmark_count}
    return SumsResult(statistics, _count_evaluations(pivots, bins), parameters)
