"""The two-sample permutation test."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from icudo_rs import _core, _dask
from icudo_rs._base import checks
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats, Indices, NanPolicy, Seed
from icudo_rs._estimation.hypothesis import HypothesisResult
from icudo_rs._input.conversion import ArgumentKind
from icudo_rs._input.read import read_arguments
from icudo_rs._input.row_options import RowOptions, check_cluster_count, read_row_options
from icudo_rs._input.rows import Rows, count_omitted_rows, require_min_rows
from icudo_rs._methods.statistic import ArgumentGroups
from icudo_rs._methods.tiles.center_distances import reject_extreme_rows
from icudo_rs._methods.tiles.pair_kernel import BANDWIDTH_KERNELS
from icudo_rs.stats._bandwidth import KERNELS, check_bandwidth
from icudo_rs.stats._bins import Bins, make_bins, make_cluster_bins
from icudo_rs.stats._group_sums import (
    GroupSums,
    KernelOptions,
    SumsResult,
    make_discrepancy,
    sum_groups_in_memory,
    sum_groups_with_dask,
)
from icudo_rs.stats._landmarks import POOL_ROWS
from icudo_rs.stats._permutation import (
    DEFAULT_SECONDS,
    check_limits,
    compute_pvalue,
    read_auto_bandwidth,
    reject_kernel_options,
    resample,
    resolve_scale,
)
from icudo_rs.stats._sampling_units import assign_units, bound_pvalue, compute_ranks, is_serial
from icudo_rs.stats._scale import ScaleOption

if TYPE_CHECKING:
    from icudo_rs._dask.feature_sums import DaskPointSamples

# Cost model: seconds per row and permutation.
_LEHMANN_SECONDS = 1e-9


def two_sample_test(
    x: ArrayLike,
    y: ArrayLike,
    *,
    statistic: str = "mmd",
    kernel: str = "gaussian",
    bandwidth: float | str = "auto",
    scale: str = "auto",
    clusters: tuple[Any, Any] | None = None,
    serial: bool | tuple[bool, bool] = False,
    n_resamples: int = 999,
    max_evaluations: int | None = None,
    rng: Seed = None,
    nan_policy: NanPolicy = "raise",
    workers: int | None = None,
    progress: bool | None = None,
) -> HypothesisResult:
    """Test whether two samples come from the same distribution.

    Random bins of rows are permuted instead of single rows. The level stays exact, and all
    permutations together cost as much as one statistic.

    Parameters
    ----------
    x, y : array_like of shape (n,) or (n, p)
        Two independent samples with the same columns, and at least two rows each. For "mmd" and
        "energy" they may be Dask collections, which are read three times.
    statistic : {"mmd", "energy", "lehmann"}
        As `mmd_squared`, `energy_distance`, or `kernels.lehmann` with ties counted as if broken
        at random. The last takes one column, of anything that has an order.
    kernel
        For "mmd", as in `mmd_squared`.
    bandwidth : "auto", "median" or float
        For "mmd". "auto" combines the median distance with a quarter and a sixteenth of it in one
        exact test. `statistic` and ``parameters["bandwidth"]`` are those of the median.
    scale : {"auto", "none", "standard", "rank"}
        As in `mmd_squared`. "auto" is "standard", but "none" for a numeric `bandwidth` and for
        "lehmann", which takes no scale.
    clusters : pair of array_like, optional
        A label for each row of `x` and of `y`, or None for a sample of independent rows. Whole
        clusters are then permuted, and may differ in size and correlation. A label that is in both
        samples means one cluster, whose two parts are swapped.
    serial : bool or pair of bool
        Whether the rows are stationary series in time order. Blocks of consecutive rows are then
        permuted. Two series of equal length may be correlated with each other.
    n_resamples : int
        The number of permutations. The least p-value is 1 / (n_resamples + 1).
    max_evaluations : int, optional
        The most pairs of rows; for "lehmann", rows times permutations. Past it every row meets
        a few landmark rows instead, or the bins are thinned if it leaves under 16 for each row.
        The default is about 20 seconds of work on one core, and takes landmarks from 2 seconds
        on if they fit the kernel well.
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
    >>> x = np.arange(30)
    >>> ic.stats.two_sample_test(x, x + 100, n_resamples=99, rng=0).pvalue
    0.01
    """
    statistic = checks.parse_choice(statistic, "statistic", ("mmd", "energy", "lehmann"))
    kernel = checks.parse_choice(kernel, "kernel", KERNELS)
    raw_bandwidth, is_auto = read_auto_bandwidth(bandwidth)
    fixed_bandwidth = check_bandwidth(kernel, raw_bandwidth)
    if statistic != "mmd":
        reject_kernel_options(statistic, [kernel], [fixed_bandwidth])
    scale = resolve_scale(scale, fixed_bandwidth is None and statistic != "lehmann")
    # Dask collections are standardised by their own pass, so only "rank" rejects them.
    checked = (x, y) if scale == "rank" else ()
    scaling = ScaleOption.read(scale, [kernel if statistic == "mmd" else statistic], *checked)
    resample_count, limit = check_limits(n_resamples, max_evaluations)
    generator = checks.make_generator(rng)
    kernel_name = kernel if statistic == "mmd" else "euclidean"
    kernel_options = KernelOptions(
        kernel_name, fixed_bandwidth, is_auto and kernel_name in BANDWIDTH_KERNELS
    )
    with Runtime(workers, progress) as runtime, np.errstate(over="ignore", invalid="ignore"):
        options = read_row_options({"clusters": clusters, "serial": serial}, 2)
        groups = [{"x": x}, {"y": y}]
        stored = _scan_dask_samples(groups, statistic, options, nan_policy, runtime)
        unit_ids, is_series = None, [False, False]
        if stored and sum(stored.sizes) > POOL_ROWS:
            sizes, omitted_rows = stored.sizes, stored.omitted_rows
            scale_parameters = {} if scale == "none" else {"scale": scale}
            result = sum_groups_with_dask(
                stored, kernel_options, bool(scale_parameters), limit, generator, runtime
            )
        else:
            if stored:
                samples = stored.draw(sum(stored.sizes), generator)
            else:
                samples = _read_samples(groups, statistic, scaling, options, nan_policy, runtime)
            omitted_rows = stored.omitted_rows if stored else count_omitted_rows(samples)
            samples, scale_parameters = scaling.apply(samples)
            sizes, is_series = list(map(len, samples)), list(map(is_serial, samples))
            unit_ids = assign_units(samples, runtime)
            if statistic == "lehmann" and unit_ids:
                samples = _replace_with_ranks(samples)
            tables = [rows.arrays[0].reshape(len(rows), -1) for rows in samples]

            def draw_bins(max_rows: int) -> Bins:
                if unit_ids:
                    return make_cluster_bins(unit_ids, is_series, max_rows, generator)
                return make_bins(tables, max_rows, generator, runtime)

            if statistic == "lehmann" and not unit_ids:
                bins = draw_bins(_count_lehmann_rows(limit, resample_count))
                evaluations = len(bins.order) * (resample_count + 1)
                result = SumsResult([GroupSums(bins, np.zeros(0), 1.0)], evaluations, {})
                runtime.add_expected_work(evaluations)
            else:
                if statistic == "energy":
                    reject_extreme_rows(tables, "xy", runtime)
                result = sum_groups_in_memory(
                    samples, kernel_options, draw_bins, limit, generator, runtime
                )
        bins = result.statistics[0].bins
        if statistic == "lehmann" and not unit_ids:
            statistics = _make_lehmann_statistic(tables, bins, runtime)
        else:
            statistics = make_discrepancy(result.statistics, runtime)
        values = resample(statistics, bins.permutation_length, resample_count, generator, runtime)
        magnitudes = [sums.magnitude for sums in result.statistics]
        reported, pvalue = values[0].copy(), compute_pvalue(values[-len(magnitudes) :], magnitudes)
    if unit_ids:
        unit_count = min(len(np.unique(ids)) for ids in unit_ids)
        pvalue = bound_pvalue(pvalue, unit_count, any(is_series))
        reported = 2 / 3 + reported / 2 if statistic == "lehmann" else reported
    row_counts = bins.row_counts if sizes[0] <= sizes[1] else bins.row_counts[::-1]
    return HypothesisResult(
        statistic=float(reported[0]),
        pvalue=pvalue,
        null_distribution=reported[1:],
        thinned=sum(row_counts) < sum(sizes) or "landmarks" in result.parameters,
        method=f"Two-sample permutation test ({statistic})",
        evaluations=result.evaluations,
        parameters={
            **scale_parameters,
            **result.parameters,
            "rows": row_counts,
            "bins": bins.bin_count + bins.shared_bin_count,
            "bin_size": bins.bin_size,
        },
        omitted_rows=omitted_rows,
    )


def _replace_with_ranks(samples: Sequence[Rows]) -> list[Rows]:
    """Return `samples` with pooled ranks, whose energy distance gives Lehmann's statistic.

    That statistic is 2/3 + ∫(F − G)² dF, and the energy distance is twice the integral. This form
    has pair sums, from which dependent pairs can be omitted.
    """
    ranks = compute_ranks(np.concatenate([rows.arrays[0].ravel() for rows in samples]))
    tables = np.split(ranks[:, None], [len(samples[0])])
    return [replace(rows, arrays=(table,)) for rows, table in zip(samples, tables, strict=True)]


def _read_samples(
    groups: ArgumentGroups,
    statistic: str,
    scaling: ScaleOption,
    options: RowOptions | None,
    nan_policy: str,
    runtime: Runtime,
) -> list[Rows]:
    """Read and validate two in-memory samples, with their row options."""
    kind: ArgumentKind = "rank" if statistic == "lehmann" else scaling.kind
    attached = options.read_arrays(runtime) if options else ()
    samples = read_arguments(groups, [kind], nan_policy, attached, scaling.hints)
    samples = options.attach_to(samples, [groups[0]["x"], groups[1]["y"]]) if options else samples
    require_min_rows(samples, (2, 2))
    for rows in samples:
        check_cluster_count(rows)
    return samples


def _scan_dask_samples(
    groups: ArgumentGroups,
    statistic: str,
    options: RowOptions | None,
    nan_policy: str,
    runtime: Runtime,
) -> DaskPointSamples | None:
    """Return the samples after a pass that counts their rows, or None if both are in memory."""
    if not _dask.contains_dask_collection(groups, options):
        return None
    if (options and options.specified) or statistic == "lehmann":
        subject = min(options.specified) if options and options.specified else "statistic='lehmann'"
        raise ValueError(
            f"{subject} needs all rows in one place, so "
            "Dask collections do not take it; call .compute() on the columns that you need"
        )
    _dask.require_dask()
    from icudo_rs._dask.feature_sums import DaskPointSamples

    stored = DaskPointSamples(groups, nan_policy, runtime)
    for name, size in zip("xy", stored.sizes, strict=True):
        if size < 2:
            raise ValueError(f"{name} has too few rows: {size}, where 2 are needed; pass more rows")
    return stored


def _count_lehmann_rows(max_evaluations: int | None, resample_count: int) -> int:
    """Return the largest row count that fits `max_evaluations`, or the default time."""
    row_count = (
        int(DEFAULT_SECONDS / _LEHMANN_SECONDS) if max_evaluations is None else max_evaluations
    ) // (resample_count + 1)
    if row_count < 4:
        raise ValueError(
            f"max_evaluations must be at least {4 * (resample_count + 1):,} for 4 rows under "
            f"{resample_count:,} permutations, not {max_evaluations}; raise it, or lower "
            "n_resamples"
        )
    return row_count


def _make_lehmann_statistic(
    tables: Sequence[Array], bins: Bins, runtime: Runtime
) -> Callable[[Indices], Floats]:
    """Return a function from permutations of `bins` to one row of Lehmann's statistics."""
    pooled = np.concatenate(tables).ravel()[bins.order]
    by_value = np.argsort(pooled)
    ordered = pooled[by_value]
    ends_tie_run = np.append(ordered[1:] != ordered[:-1], True)
    groups = np.repeat(np.arange(bins.permutation_length + 2), np.diff(bins.edges))[by_value]
    m, n = bins.row_counts

    def compute_values(permutations: Indices) -> Floats:
        counts = _core.lehmann_triples(
            groups, ends_tie_run, bins.assign_labels(permutations), runtime
        )
        triples = counts[0::2] / (m - 1) + counts[1::2] / (n - 1)
        return np.asarray(2 * triples / (m * n))[None]

    return compute_values
