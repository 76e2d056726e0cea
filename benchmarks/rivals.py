"""Hand-optimized NumPy and Numba baselines. Each is passed the tuple count `m` that it needs."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from icudo_rs._base.runtime import usable_cores

Floats = NDArray[np.float64]
TASK_COUNT = 64


def average_random_pairs_numpy(
    kernel: Callable[[Floats, Floats], Floats], x: Floats, m: int
) -> float:
    """Average `m` random pairs in cache-sized chunks on all cores: NumPy releases the GIL."""
    chunk, cores = 2**15, usable_cores()
    chunks = math.ceil(m / chunk / cores)

    def sum_chunks(seed: int) -> float:
        rng, total = np.random.Generator(np.random.SFC64(seed)), 0.0
        for _ in range(chunks):
            first = rng.integers(len(x), size=chunk)
            second = rng.integers(len(x) - 1, size=chunk)
            second += second >= first
            total += kernel(x.take(first, mode="clip"), x.take(second, mode="clip")).sum()
        return total

    with ThreadPoolExecutor(cores) as pool:
        return sum(pool.map(sum_chunks, range(cores))) / (chunk * chunks * cores)


@numba.njit(inline="always")
def _hash_counter(counter: int) -> np.uint64:
    """Return the SplitMix64 output for `counter`."""
    word = np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@numba.njit(inline="always")
def _extract_bounded_index(word: np.uint64, half: int, bound: int) -> np.uint64:
    bits = (word >> np.uint64(32 * half)) & np.uint64(0xFFFFFFFF)
    return (bits * np.uint64(bound)) >> np.uint64(32)


@numba.njit(parallel=True, fastmath=True)
def average_logistic_pairs_numba(x: Floats, y: Floats, m: int) -> float:
    """Average `m` random pairs, gathering each batch first so that cache misses overlap."""
    batches, total = m // (TASK_COUNT * 512), 0.0
    for task in numba.prange(TASK_COUNT):
        differences = np.empty(512)
        for batch in range(task * batches, (task + 1) * batches):
            for i in range(512):
                word = _hash_counter(512 * batch + i)
                differences[i] = (
                    x[_extract_bounded_index(word, 0, len(x))]
                    - y[_extract_bounded_index(word, 1, len(y))]
                )
            for i in range(512):
                total += math.log(1 + math.exp(differences[i]))
    return total / (TASK_COUNT * batches * 512)


@numba.njit(inline="always")
def evaluate_symmetry(a: float, b: float, c: float) -> int:
    """Return the symmetry kernel, assuming no ties: only the middle row's sign is unknown."""
    total = a + b + c
    return 2 * (3 * a > total) + 2 * (3 * b > total) + 2 * (3 * c > total) - 3


@numba.njit(parallel=True, fastmath=True)
def average_random_triples_numba(x: Floats, m: int) -> float:
    """Average `m` random triples. It includes repeated rows, whose bias is negligible here."""
    total, n = 0, len(x)
    for i in numba.prange(m // 2):
        u, v, w = _hash_counter(3 * i), _hash_counter(3 * i + 1), _hash_counter(3 * i + 2)
        for half in range(2):
            total += evaluate_symmetry(
                x[_extract_bounded_index(u, half, n)],
                x[_extract_bounded_index(v, half, n)],
                x[_extract_bounded_index(w, half, n)],
            )
    return total / (m // 2 * 2)


@numba.njit(parallel=True, fastmath=True)
def average_cyclic_triples_numba(x: Floats, m: int) -> float:
    """Average the triples (i, i + s, i + 3s) of already shuffled rows, block by block."""
    n, block = len(x), 2048
    steps = m // n
    ring = np.concatenate((x, x[: 3 * steps]))
    total = 0
    for index in numba.prange(-(-n // block)):
        start = index * block
        length = min(block, n - start)
        for step in range(1, steps + 1):
            a, b, c = ring[start:], ring[start + step :], ring[start + 3 * step :]
            block_total = 0
            for i in range(length):
                block_total += evaluate_symmetry(a[i], b[i], c[i])
            total += block_total
    return total / (n * steps)


def _compute_midranks(table: Any) -> Any:
    """Return the midranks within each row, faster than SciPy's `rankdata` with its stable sort."""
    ranks = np.empty(table.shape)
    for values, row_ranks in zip(table, ranks, strict=True):
        order = np.argsort(values)
        ordered = values[order]
        edges = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1], True])
        row_ranks[order] = np.repeat((edges[:-1] + edges[1:] + 1) / 2, np.diff(edges))
    return ranks


def compute_delong_difference(
    labels: Any, first: Any, second: Any, midranks: Callable[[Any], Any] = _compute_midranks
) -> tuple[float, float]:
    """Return the difference of two AUCs on the same rows, and its standard error.

    It takes the placements from midranks, as Sun and Xu (2014) do.
    """
    positive = np.asarray(labels, bool)
    scores = np.array([first, second])
    x, y = scores[:, positive], scores[:, ~positive]
    m, n = x.shape[1], y.shape[1]
    pooled = midranks(np.hstack([x, y]))
    wins = (pooled[:, :m] - midranks(x)) / n
    losses = (pooled[:, m:] - midranks(y)) / m
    positive_differences, negative_differences = wins[0] - wins[1], losses[0] - losses[1]
    return float(positive_differences.mean()), float(
        np.sqrt(positive_differences.var(ddof=1) / m + negative_differences.var(ddof=1) / n)
    )
