"""Distance statistics and the two-sample test, against dcor, NumPy on BLAS and hyppo."""

import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dcor
import numpy as np
from hyppo.ksample import MMD
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

import icudo_rs as ic
from icudo_rs._base.runtime import usable_cores

from .harness import Row, measure_min_times

Floats = NDArray[np.float64]
Float32s = NDArray[np.float32]


def compute_mmd_float64(x: Floats, y: Floats, bandwidth: float, tile: int) -> float:
    """Return MMD² by one product and one in-place `exp` per tile on or above the diagonal.

    Two extra columns fold the squared norms into the product. Each core takes its own tiles, since
    threads within BLAS would leave `exp` on one core.
    """
    scaled = (np.concatenate([x, y]) - x.mean(axis=0)) / bandwidth
    half_norms, ones = -0.5 * np.einsum("ij,ij->i", scaled, scaled), np.ones(len(scaled))
    left, right = (
        np.column_stack([scaled, half_norms, ones]),
        np.column_stack([scaled, ones, half_norms]),
    )
    m, n = len(x), len(y)
    chunks = [
        (sample_index, slice(start, min(start + tile, end)))
        for sample_index, (first, end) in enumerate([(0, m), (m, m + n)])
        for start in range(first, end, tile)
    ]

    def sum_tile_row(index: int) -> Floats:
        (sample_index, rows), sums, scratch = chunks[index], np.zeros(3), np.empty(tile * tile)
        for other_sample_index, columns in chunks[index:]:
            a, b = left[rows], right[columns]
            values = np.matmul(a, b.T, out=scratch[: len(a) * len(b)].reshape(len(a), len(b)))
            total = np.exp(values, out=values).sum()
            sums[sample_index + other_sample_index] += (
                (total - len(a)) / 2 if rows is columns else total
            )
        return sums

    with ThreadPoolExecutor(usable_cores()) as pool:
        xx, xy, yy = np.sum(list(pool.map(sum_tile_row, range(len(chunks)))), axis=0)
    return float(2 * (xx / (m * (m - 1)) + yy / (n * (n - 1)) - xy / (m * n)))


def compute_mmd_float32(x: Float32s, y: Float32s, bandwidth: float, tile: int) -> float:
    """As `compute_mmd_float64` in float32, for wide rows, where only the products cost much.

    So the rows are neither copied nor centered, and a tile on the diagonal is a product with its
    own transpose, for which BLAS does half the work.
    """
    rate = np.float32(bandwidth**-2)
    chunks = [
        (sample_index, rows, np.einsum("ij,ij->i", rows, rows) / 2)
        for sample_index, sample in enumerate((x, y))
        for rows in np.array_split(sample, -(-len(sample) // tile))
    ]

    def sum_tile_row(index: int) -> Floats:
        (sample_index, a, half_norms), sums = chunks[index], np.zeros(3)
        scratch = np.empty(tile * tile, np.float32)
        for other_sample_index, b, other_half_norms in chunks[index:]:
            values = np.matmul(a, b.T, out=scratch[: len(a) * len(b)].reshape(len(a), len(b)))
            values -= half_norms[:, None]
            values -= other_half_norms
            values *= rate
            total = float(np.exp(values, out=values).sum(axis=1).sum(dtype=np.float64))
            sums[sample_index + other_sample_index] += (total - len(a)) / 2 if a is b else total
        return sums

    with ThreadPoolExecutor(usable_cores()) as pool:
        xx, xy, yy = np.sum(list(pool.map(sum_tile_row, range(len(chunks)))), axis=0)
    m, n = len(x), len(y)
    return float(2 * (xx / (m * (m - 1)) + yy / (n * (n - 1)) - xy / (m * n)))


def _assert_same_statistic(ours: ic.Estimate, theirs: float) -> None:
    np.testing.assert_allclose(ours.statistic, theirs, rtol=1e-9)


def _benchmark_exact(rng: np.random.Generator) -> Iterator[Row]:
    x = rng.normal(size=(5000, 4))
    y = x**2 + rng.normal(size=x.shape)
    ours = partial(ic.stats.distance_covariance_squared, x, y, efficiency=1)
    theirs = partial(dcor.u_distance_covariance_sqr, x, y)
    _assert_same_statistic(ours(), theirs())
    our_time, rival = measure_min_times(ours, theirs)
    yield Row("distance covariance, 4 columns, n = 5,000", our_time, "dcor", rival, 50)

    for columns, n, target in [(4, 8000, 2.5), (64, 5000, 1.3), (384, 3000, 1.0)]:
        x, y, bandwidth = (
            rng.normal(size=(n, columns)),
            rng.normal(0.2, 1, (n, columns)),
            columns**0.5,
        )
        ours = partial(ic.stats.mmd_squared, x, y, bandwidth=bandwidth, efficiency=1)
        tiled = [partial(compute_mmd_float64, x, y, bandwidth, tile) for tile in (128, 256, 512)]
        with threadpool_limits(1, "blas"):
            _assert_same_statistic(ours(), tiled[0]())
            our_time, *rivals = np.array(measure_min_times(ours, *tiled)) * 1e9 / (n * (2 * n - 1))
        case = f"Gaussian MMD, {columns} columns, {n:,} rows each"
        yield Row(case, our_time, "tiled NumPy on BLAS", min(rivals), target, "ns per pair")

    x, y = rng.normal(size=(2, 2000, 4))
    our_time, rival = measure_min_times(
        lambda: ic.stats.two_sample_test(x, y), lambda: MMD().test(x, y)
    )
    yield Row("two-sample test, 2,000 rows each, 4 columns", our_time, "hyppo's MMD", rival, 50)


def _benchmark_single_precision(rng: np.random.Generator) -> Iterator[Row]:
    for columns, n, target in [(384, 4000, None), (2048, 3000, 1.0)]:
        (x, y), bandwidth = rng.standard_normal((2, n, columns), dtype=np.float32), columns**0.5
        y += 0.2
        double = partial(ic.stats.mmd_squared, x, y, bandwidth=bandwidth, efficiency=1)
        ours = partial(double, precision="single")
        tiled = [partial(compute_mmd_float32, x, y, bandwidth, tile) for tile in (512, 1024, 2048)]
        with threadpool_limits(1, "blas"):
            np.testing.assert_allclose([ours().statistic, tiled[0]()], double().statistic, 1e-4)
            times = np.array(measure_min_times(ours, double, *tiled)) * 1e9 / (n * (2 * n - 1))
        case = f"Gaussian MMD in single precision, {columns:,} float32 columns, {n:,} rows each"
        yield Row(case, times[0], "tiled float32 BLAS", min(times[2:]), target, "ns per pair")
        yield Row(case, times[0], "ours in double precision", times[1], None, "ns per pair")


def _benchmark_million_rows(rng: np.random.Generator, columns: int) -> Iterator[Row]:
    """Time MMD with default options. `y` is shifted by half the root mean square distance."""
    x, y = rng.standard_normal((2, 10**6, columns), dtype=np.float32)
    for name, shift, budget in [("equal laws", 0.0, 30.0), ("shifted", 0.5**0.5, 10.0)]:
        y += shift
        with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
            start = time.perf_counter()
            result = ic.stats.mmd_squared(x, y, rng=0, progress=False)
            seconds = time.perf_counter() - start
        status = "converged" if result.converged else "stopped by the default limit"
        case = (
            f"MMD, 10⁶ rows each, {columns} columns, {name}: {status} at efficiency "
            f"{result.efficiency:.3f}"
        )
        yield Row(case, seconds, "time allowed", budget, 1)


def run() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    yield from _benchmark_exact(rng)
    yield from _benchmark_single_precision(rng)
    for columns in (4, 384):
        yield from _benchmark_million_rows(rng, columns)
