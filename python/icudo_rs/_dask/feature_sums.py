"""Sums of landmark features over random groups of rows, which add up over the partitions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np

from icudo_rs import _core
from icudo_rs._base import checks
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Floats, Indices
from icudo_rs._dask.chunks import Chunk, PartitionReader, concatenate_chunks
from icudo_rs._dask.scheduler import Scheduler
from icudo_rs._dask.shuffle import draw_chunks, split_counts
from icudo_rs._dask.source import (
    count_omitted_rows,
    make_nondeterministic_read_error,
    scan_sample,
    wrap_literal,
)
from icudo_rs._input.read import read_arguments
from icudo_rs._input.rows import Rows
from icudo_rs._methods.landmarks.features import Features, sum_rows
from icudo_rs._methods.statistic import ArgumentGroups

# Number of partial sums that one task adds.
_FAN_IN = 16


class DaskPointSamples:
    """Samples of points, of which at least one is a Dask collection. Each step reads them once."""

    def __init__(self, groups: ArgumentGroups, nan_policy: str, runtime: Runtime) -> None:
        runtime.unit = "tasks"
        self._scheduler = Scheduler(runtime)
        self._sources = [scan_sample(group, False, nan_policy, self._scheduler) for group in groups]
        self._counts = [source.counts[None] for source in self._sources]
        self.sizes = [int(counts.sum()) for counts in self._counts]
        self.omitted_rows = count_omitted_rows(self._sources)
        # One row of each sample, against which the columns of every chunk are validated.
        self._reference_rows: list[Chunk] = []
        # The pooled mean and standard deviation of each column, once `draw` has standardised.
        self._moments: Floats | None = None

    def draw(self, size: int, rng: np.random.Generator, standardises: bool = False) -> list[Rows]:
        """Draw `size` rows from the pooled samples. Return one `Rows` per sample that has any.

        With `standardises`, these and all later rows are standardised by the moments of all rows.
        """
        counts, total = np.concatenate(self._counts), sum(self.sizes)
        drawn = split_counts(counts, np.array([size, total - size]), rng)[:, :1]
        by_source = np.split(drawn, np.cumsum(list(map(len, self._counts)))[:-1])
        first_row_counts = [
            (np.arange(len(c)) == np.flatnonzero(c)[0])[:, None] * 1 for c in self._counts
        ]
        seed = checks.draw_seed(rng)
        lazy = [
            dask.delayed(_concatenate_draws)(chunks, source.reader.names)
            for tables in (first_row_counts, by_source)
            for source, chunks in zip(
                self._sources,
                draw_chunks(self._sources, [{None: table} for table in tables], seed),
                strict=True,
            )
        ]
        source_count = len(self._sources)
        for source, row_counts in zip(self._sources, self._counts, strict=True):
            reader = wrap_literal(source.reader)
            lazy += [
                dask.delayed(_compute_moments)(reader, index, partition, lazy[0])
                for index, partition in enumerate(source.partitions)
                if standardises and row_counts[index]
            ]
        results = self._scheduler.compute(lazy)
        self._reference_rows = results[:source_count]
        chunks = results[source_count : 2 * source_count]
        if standardises:
            self._moments = _pool_moments(np.array(results[2 * source_count :]), counts[counts > 0])
        return _read_points(
            self._reference_rows, [chunk for chunk in chunks if chunk], self._moments
        )

    def sum_groups(
        self,
        features: Features,
        mean: Floats,
        group_sources: Indices,
        sizes: Indices,
        subset_sizes: Indices,
        rng: np.random.Generator,
    ) -> tuple[Floats, Floats, Floats]:
        """Split each sample at random into its groups, which have these `sizes`.

        Returns each group's sum of `features`, its sum of `row - mean`, and `subset_sizes` random
        rows of each group, in the order of the groups.
        """
        landmarks = np.concatenate(features.kernel.tables)[features.landmarks]
        kernel = replace(features.kernel, tables=[landmarks])
        features = features._replace(kernel=kernel, landmarks=np.arange(len(landmarks)))
        threads, seed = self._scheduler.count_threads_per_task(), checks.draw_seed(rng)
        totals, subsets, subset_groups = [], [], []
        for source_index, source in enumerate(self._sources):
            task = wrap_literal(
                _SumTask(
                    features,
                    mean,
                    self._reference_rows,
                    self._moments,
                    source.reader,
                    threads,
                    (seed, source_index),
                )
            )
            # Each group is split into its subset and its other rows.
            halves = (
                np.array([subset_sizes, sizes - subset_sizes]).T
                * (group_sources == source_index)[:, None]
            )
            table = split_counts(self._counts[source_index], halves.ravel(), rng)
            results = [
                dask.delayed(_sum_partition)(task, index, table[index], partition)
                for index, partition in enumerate(source.partitions)
                if table[index].any()
            ]
            subsets += [result[1] for result in results]
            subset_groups += [np.repeat(np.arange(len(sizes)), row[::2]) for row in table]
            totals += [result[0] for result in results]
        while len(totals) > 1:
            starts = range(0, len(totals), _FAN_IN)
            totals = [dask.delayed(sum)(totals[start : start + _FAN_IN]) for start in starts]
        sums, subset = self._scheduler.compute([*totals, dask.delayed(np.concatenate)(subsets)])
        subset = subset[np.argsort(np.concatenate(subset_groups), kind="stable")]
        return sums[:, : -len(mean)], sums[:, -len(mean) :], subset


@dataclass(frozen=True)
class _SumTask:
    # `features.kernel` holds only the landmark rows.
    features: Features
    mean: Floats
    reference_rows: Sequence[Chunk]
    moments: Floats | None
    reader: PartitionReader
    threads: int
    seed: tuple[int, int]


def _sum_partition(
    task: _SumTask, partition_index: int, sizes: Indices, values: Sequence[Any]
) -> tuple[Floats, Floats]:
    """Return one partition's group sums and subset rows, as in `sum_groups`.

    `sizes` alternates between each group's subset size and its number of other rows.
    """
    chunk = task.reader.read_strata(values, partition_index)[0].get(None)
    if chunk is None or len(chunk[0]) != sizes.sum():
        raise make_nondeterministic_read_error(task.reader.names)
    table = _read_points(task.reference_rows, [chunk], task.moments)[0].arrays[0]
    kernel = task.features.kernel
    order = np.random.default_rng([*task.seed, partition_index]).permutation(len(table))
    edges = np.append(0, sizes.cumsum()[1::2])
    features = task.features._replace(kernel=replace(kernel, tables=[*kernel.tables, table]))
    with Runtime(task.threads, False) as runtime, np.errstate(over="ignore", invalid="ignore"):
        sums = features.sum_segments(order + kernel.row_count, edges, runtime)
        sums = np.hstack([sums, sum_rows([table], task.mean, order, edges)])
    return sums, table[order[np.repeat(np.arange(len(sizes)) % 2 == 0, sizes)]]


def _compute_moments(
    reader: PartitionReader, partition_index: int, values: Sequence[Any], reference_row: Chunk
) -> Floats:
    """Return a partition's mean and standard deviation of each column."""
    chunk = reader.read_strata(values, partition_index)[0].get(None)
    if chunk is None:
        raise make_nondeterministic_read_error(reader.names)
    table = _read_points([reference_row], [chunk], None)[0].arrays[0].astype(np.float64)
    moments = _core.standardise_columns(table.reshape(-1), table.shape[1], None).reshape(-1, 2).T
    # The core reports a deviation of 1 for a constant column.
    moments[1] *= table.any(axis=0)
    return moments


def _pool_moments(moments: Floats, row_counts: Indices) -> Floats:
    """A partition has the moments of two points at its mean ± its standard deviation."""
    means, deviations = moments.swapaxes(0, 1)
    points = np.concatenate([means - deviations, means + deviations])
    pooled = _core.standardise_columns(points.reshape(-1), points.shape[1], np.tile(row_counts, 2))
    return pooled.reshape(-1, 2).T


def _concatenate_draws(drawn: Sequence[Sequence[Chunk]], names: Sequence[str]) -> Chunk:
    chunks = [chunk for partition_chunks in drawn for chunk in partition_chunks]
    return concatenate_chunks(chunks, names) if chunks else []


def _read_points(
    reference_rows: Sequence[Chunk], chunks: Sequence[Chunk], moments: Floats | None
) -> list[Rows]:
    """Read `chunks` as points, validating their columns against `reference_rows`."""
    groups = [{array.name: replace(array)} for (array,) in (*reference_rows, *chunks)]
    samples = read_arguments(groups, ["points"], "raise")[len(reference_rows) :]
    if moments is None:
        return samples
    return [replace(rows, arrays=((rows.arrays[0] - moments[0]) / moments[1],)) for rows in samples]
