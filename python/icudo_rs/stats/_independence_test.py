"""The permutation test of independence."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from icudo_rs._base import checks
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Floats, Indices, NanPolicy, Seed
from icudo_rs._estimation.hypothesis import HypothesisResult
from icudo_rs._input.read import read_arguments
from icudo_rs._input.row_options import check_cluster_count, read_row_options
from icudo_rs._input.rows import Rows, count_omitted_rows, require_min_rows
from icudo_rs._methods.tiles.block_partition import draw_shuffled_indices
from icudo_rs._methods.tiles.center_distances import reject_extreme_rows
from icudo_rs._methods.tiles.pair_kernel import BANDWIDTH_KERNELS, bind_pair_kernel, require_finite
from icudo_rs._methods.tiles.pair_statistics import Dependence
from icudo_rs.stats._bandwidth import broadcast_to_pair, check_kernel_pair, choose_bandwidth
from icudo_rs.stats._bin_products import (
    fit_linear_features,
    select_principal_features,
    sum_all_pairs,
    sum_feature_products,
)
from icudo_rs.stats._landmarks import choose_landmarks
from icudo_rs.stats._permutation import (
    BANDWIDTH_DIVISORS,
    check_limits,
    compute_pvalue,
    count_affordable_rows,
    count_narrow_rows,
    divide_bandwidth,
    get_landmark_fraction,
    read_auto_bandwidth,
    reject_kernel_options,
    resample,
    resolve_scale,
)
from icudo_rs.stats._sampling_units import assign_units, bound_pvalue, count_blocks, is_serial
from icudo_rs.stats._scale import ScaleOption

# Up to this many rows, single rows are permuted.
_MAX_UNBINNED_ROWS = 64
# The cost per pair is quadratic in the bin count, so that is small. Below _BIN_SEARCH_ROWS rows,
# the count with the smallest remainder is chosen.
_BIN_COUNTS = range(16, 21)
_BIN_SEARCH_ROWS = 1000
# Clusters may take this few bins, if that keeps more of their rows. Fewer units are rejected.
_MIN_CLUSTER_BINS, _MIN_UNITS = 8, 4
# With fewer rows, the narrowest bandwidth has too few close pairs to justify its cost.
_NARROWEST_MIN_ROWS = 400
# One pair takes about as long as this many landmark evaluations, their products included.
_EVALUATIONS_PER_PAIR = 4
# Cost model: seconds of inner products per pair.
_PRODUCT_SECONDS = 2e-8


def independence_test(
    x: ArrayLike,
    y: ArrayLike,
    *,
    statistic: str = "hsic",
    kernel: str | tuple[str, str] = "gaussian",
    bandwidth: float | str | tuple[float | str, float | str] = "auto",
    scale: str = "auto",
    clusters: Any = None,
    serial: bool = False,
    n_resamples: int = 999,
    max_evaluations: int | None = None,
    rng: Seed = None,
    nan_policy: NanPolicy = "raise",
    workers: int | None = None,
    progress: bool | None = None,
) -> HypothesisResult:
    """Test whether paired rows of `x` and `y` are independent.

    Random bins of `y` are permuted against those of `x`. The level stays exact, and the cost
    hardly depends on the number of permutations.

    Parameters
    ----------
    x, y : array_like of shape (n,) or (n, p)
        At least four paired rows. The numbers of columns may differ.
    statistic : {"hsic", "dcov"}
        As `hsic` or `distance_covariance_squared`.
    kernel
        For "hsic", as in `hsic`.
    bandwidth : "auto", "median" or float, or a pair of those
        For "hsic". "auto" combines the median distance with narrower bandwidths in one exact test.
        `statistic` and ``parameters["bandwidth"]`` are those of the median.
    scale : {"auto", "none", "standard", "rank"}
        As in `mmd_squared`, for `x` and `y` each on its own. "auto" is "standard", but "none" if
        a `bandwidth` is numeric.
    clusters : array_like of shape (n,), optional
        A label for each row. Whole clusters are then permuted, among clusters of similar size.
    serial : bool
        Whether the rows are a stationary series in time order. Blocks of consecutive rows are
        then permuted.
    n_resamples : int
        The number of permutations. The least p-value is 1 / (n_resamples + 1).
    max_evaluations : int, optional
        The most pairs of rows. Past it every row meets a few landmark rows instead, or the bins
        are thinned at random if it leaves under 32 for each row. The default is about 20 seconds
        of work on one core, and takes landmarks from 2 seconds on if they fit the kernels well.
    rng, nan_policy, workers, progress
        As in `ustat`.

    Returns
    -------
    HypothesisResult
        With `statistic`, `pvalue`, `null_distribution`, `thinned` and `parameters`.

    References
    ----------
    Domingo-Enrich, Dwivedi and Mackey (2025). Cheap permutation testing.

    Examples
    --------
    >>> import numpy as np
    >>> import icudo_rs as ic
    >>> x = np.linspace(-1, 1, 200)
    >>> ic.stats.independence_test(x, x**2, rng=0).pvalue
    0.001
    """
    statistic = checks.parse_choice(statistic, "statistic", ("hsic", "dcov"))
    bandwidths, auto_flags = zip(
        *map(read_auto_bandwidth, broadcast_to_pair(bandwidth, "bandwidth")), strict=True
    )
    kernel_names, fixed_bandwidths = check_kernel_pair(kernel, bandwidths)
    if statistic == "dcov":
        reject_kernel_options(statistic, kernel_names, fixed_bandwidths)
        kernel_names = ["euclidean"] * 2
    is_auto = [auto_flags[s] and kernel_names[s] in BANDWIDTH_KERNELS for s in (0, 1)]
    scaling = ScaleOption.read(resolve_scale(scale, not any(fixed_bandwidths)), kernel_names)
    resample_count, limit = check_limits(n_resamples, max_evaluations)
    generator = checks.make_generator(rng)
    with Runtime(workers, progress) as runtime, np.errstate(over="ignore", invalid="ignore"):
        options = read_row_options({"clusters": clusters, "serial": serial}, 1)
        attached = options.read_arrays(runtime) if options else ()
        samples = read_arguments(
            [{"x": x, "y": y}], [scaling.kind] * 2, nan_policy, attached, scaling.hints
        )
        samples = options.attach_to(samples, [x]) if options else samples
        require_min_rows(samples, (4,))
        check_cluster_count(samples[0])
        (rows,), scale_parameters = scaling.apply(samples)
        tables = [[array] for array in rows.arrays]
        if statistic == "dcov":
            reject_extreme_rows(tables[0], "x", runtime)
            reject_extreme_rows(tables[1], "y", runtime)
        chosen_bandwidths = tuple(
            choose_bandwidth(kernel_names[s], fixed_bandwidths[s], [rows], runtime, s)
            for s in (0, 1)
        )
        first, second = (
            bind_pair_kernel([rows], kernel_names[s], chosen_bandwidths[s], s) for s in (0, 1)
        )
        median_dependence = Dependence(first, second, squares=False)
        parameters: dict[str, object] = (
            {"bandwidth": chosen_bandwidths} if statistic == "hsic" else {}
        )
        seconds, fraction = (
            median_dependence.seconds + _PRODUCT_SECONDS,
            get_landmark_fraction(any(is_auto)),
        )
        pivots = choose_landmarks(
            median_dependence.kernels, seconds, limit, generator, runtime, fraction
        )
        max_rows = len(rows) if pivots else min(len(rows), count_affordable_rows(limit, seconds))
        # Rows are thinned without regard to their values, which would change the level.
        layout, unit_count = _arrange_dependent_rows(rows, generator, runtime)
        if layout is None:
            order = draw_shuffled_indices(len(rows), max_rows, 1, generator, runtime)
            bin_count, thinned = _choose_bin_count(max_rows), max_rows < len(rows)
        else:
            bin_count, thinned = min(len(layout), max_rows), max_rows < layout.size
            order = _subsample_bins(layout[:bin_count].ravel(), bin_count, max_rows)
        n = len(order)
        divisors = BANDWIDTH_DIVISORS[: 1 if n < _NARROWEST_MIN_ROWS else None]
        pair_bins = None if layout is None and bin_count == n else bin_count
        if pivots:
            features = select_principal_features(pivots, n, bin_count, runtime)
            linear = fit_linear_features(pivots, bin_count, generator, runtime)
            products = [
                sum_feature_products(f, order, bin_count, runtime) for f in (features, linear)
            ]
            require_finite(products[0].table)
            # An extreme row may overflow in the linear statistic and not in a bounded kernel.
            products = products if math.isfinite(products[1].table.sum()) else products[:1]
            landmarks = tuple(p.landmark_count for p in pivots)
            evaluations = sum(p.evaluations for p in pivots) + n * sum(landmarks)
            parameters |= {"landmarks": landmarks, "features": tuple(f.width for f in features)}
            narrow_rows = count_narrow_rows(
                evaluations / _EVALUATIONS_PER_PAIR, limit - evaluations if limit else math.inf
            )
        else:
            products = [sum_all_pairs(median_dependence, order, pair_bins, runtime)]
            evaluations = math.comb(n, 2)
            narrow_rows = max(
                count_narrow_rows(evaluations * 2 / len(divisors)), _MAX_UNBINNED_ROWS
            )
        if any(is_auto) and narrow_rows >= bin_count:
            subset = _subsample_bins(order, bin_count, narrow_rows)
            evaluations += math.comb(len(subset), 2) if pivots else 0
            for divisor in divisors:
                narrow = [
                    divide_bandwidth(pairs, divisor) if flag else pairs
                    for pairs, flag in zip(median_dependence.kernels, is_auto, strict=True)
                ]
                dependence = Dependence(narrow[0], narrow[1], squares=False)
                products.append(sum_all_pairs(dependence, subset, pair_bins, runtime))
        if layout is not None:
            products = [
                product.mask_dependent_pairs(bin_count, int(is_serial(rows)))
                for product in products
            ]

        def compute_values(permutations: Indices) -> Floats:
            if layout is None:
                return np.array([product.compute_values(permutations) for product in products])
            studentized = [product.compute_studentized(permutations) for product in products]
            return np.array([products[0].compute_values(permutations), *studentized])

        # The p-value comes from the core's units, since the data's may underflow.
        values = resample(compute_values, bin_count, resample_count, generator, runtime)
        reported = require_finite(median_dependence.value_scales[0] / (n * (n - 3)) * values[0])
        pvalue = compute_pvalue(
            values[-len(products) :], [product.magnitude for product in products]
        )
    return HypothesisResult(
        statistic=float(reported[0]),
        pvalue=pvalue if layout is None else bound_pvalue(pvalue, unit_count, is_serial(rows)),
        null_distribution=reported[1:],
        thinned=thinned or pivots is not None,
        method=f"Independence permutation test ({statistic})",
        evaluations=evaluations,
        parameters={
            **parameters,
            **scale_parameters,
            "rows": n,
            "bins": bin_count,
            "bin_size": n // bin_count,
        },
        omitted_rows=count_omitted_rows(samples),
    )


def _arrange_dependent_rows(
    rows: Rows, rng: np.random.Generator, runtime: Runtime
) -> tuple[Indices | None, int]:
    """Return bins × positions of row indices, or None for independent rows; and the unit count.

    A unit occupies the same positions in every bin, so a permutation keeps the dependence within
    x and within y.
    """
    if is_serial(rows):
        # It is enough that the blocks of one side are exchangeable.
        unit_count = max(count_blocks(array, runtime) for array in rows.arrays)
        _require_units(unit_count, "serial=True leaves {} blocks of rows; pass a longer series")
        bin_count = min(unit_count, _BIN_COUNTS[-1])
        return np.arange(len(rows) // bin_count * bin_count).reshape(bin_count, -1), unit_count
    if (unit_ids := assign_units([rows], runtime)) is None:
        return None, len(rows)
    shuffle = rng.permutation(len(rows))
    by_cluster = shuffle[np.argsort(unit_ids[0][shuffle], kind="stable")]
    sizes = np.bincount(unit_ids[0])
    starts, clusters = sizes.cumsum() - sizes, rng.permutation(np.flatnonzero(sizes))
    _require_units(len(clusters), "clusters has {} distinct labels; pass finer clusters")
    # In order of size, each `bins` clusters are truncated to one size and go to random bins.
    clusters = clusters[np.argsort(-sizes[clusters], kind="stable")]
    candidates = range(min(_MIN_CLUSTER_BINS, len(clusters)), _BIN_COUNTS[-1] + 1)
    bin_count = max(candidates, key=lambda b: (b - 2) * np.sqrt(sizes[clusters[b - 1 :: b]]).sum())
    strata = clusters[: len(clusters) // bin_count * bin_count].reshape(-1, bin_count)
    lengths = sizes[strata[:, -1]]
    offsets = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
    first_rows = np.repeat(starts[rng.permuted(strata, axis=1)].T, lengths, axis=1)
    return by_cluster[first_rows + offsets], strata.size


def _require_units(unit_count: int, message: str) -> None:
    if unit_count < _MIN_UNITS:
        raise ValueError(
            f"the test needs {_MIN_UNITS} independent units, but {message.format(unit_count)}"
        )


def _subsample_bins(order: Indices, bin_count: int, max_rows: int) -> Indices:
    """Return at most `max_rows` of `order`: the same evenly spaced positions of each bin."""
    if len(order) <= max_rows:
        return order
    size, count = len(order) // bin_count, max_rows // bin_count
    return (
        order[: bin_count * size]
        .reshape(bin_count, size)[:, np.arange(count) * size // count]
        .ravel()
    )


def _choose_bin_count(n: int) -> int:
    if n <= _MAX_UNBINNED_ROWS:
        return n
    return (
        min(_BIN_COUNTS, key=lambda bin_count: n % bin_count)
        if n < _BIN_SEARCH_ROWS
        else _BIN_COUNTS[0]
    )
