"""The time to 99% efficiency at n = 10⁶, with ordering and error bars."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import icudo_rs as ic

from . import rivals
from .harness import Row, measure_min_times

N = 10**6
SEEDS = 8


def compute_log_distance(a: rivals.Floats, b: rivals.Floats) -> rivals.Floats:
    return np.log1p(abs(a - b))


def _make_ustat_runner(kernel: Any, *samples: rivals.Floats) -> Callable[[], object]:
    """Return a call that runs `SEEDS` seeds, so that the minimum time is not the best seed's."""
    return lambda: [ic.ustat(kernel, *samples, rng=seed) for seed in range(SEEDS)]


def _count_random_tuples(
    kernel: Any, reference: Callable[..., Any], *samples: rivals.Floats
) -> int:
    """Return the number of random tuples that gives 99% efficiency."""
    rng, slots = np.random.default_rng(1), itertools.cycle(samples)
    values = reference(*(rng.choice(next(slots), N) for _ in range(reference.__code__.co_argcount)))
    return int(99 * values.var() / ic.ustat(kernel, *samples, rng=0).sampling_error ** 2)


def run() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)

    m = _count_random_tuples(compute_log_distance, compute_log_distance, x)
    ours, random, sort = measure_min_times(
        _make_ustat_runner(compute_log_distance, x),
        lambda: rivals.average_random_pairs_numpy(compute_log_distance, x, m),
        lambda: np.sort(x),
    )
    case = "Python kernel log1p(abs(a − b))"
    yield Row(case, ours / SEEDS, f"chunked NumPy, {m:.1e} random pairs", random, 100)
    yield Row(case, ours / SEEDS, "one `np.sort`", sort, 1)

    low, high = rng.normal(0, 2, N), rng.normal(5, 2, N)
    logistic = ic.kernels.ranking_loss("logistic")
    m = _count_random_tuples(logistic, lambda a, b: np.logaddexp(0, a - b), low, high)
    ours, random = measure_min_times(
        _make_ustat_runner(logistic, low, high),
        lambda: rivals.average_logistic_pairs_numba(low, high, m),
    )
    yield Row("logistic ranking loss", ours / SEEDS, f"numba, {m:.1e} random pairs", random, 30)

    lehmann, y = ic.kernels.lehmann(), rng.normal(size=N)
    if ic.ustat(lehmann, x, y).design_error != 0:
        raise SystemExit("Lehmann's statistic is not exact")
    ours, sort = measure_min_times(lambda: ic.ustat(lehmann, x, y), lambda: np.sort(x))
    yield Row("Lehmann's kernel, exact", ours, "one `np.sort` of 10⁶", sort, 1 / 20)

    symmetry = ic.kernels.symmetry()
    m = _count_random_tuples(symmetry, lambda a, b, c: rivals.evaluate_symmetry.py_func(a, b, c), x)
    ours, random, cyclic = measure_min_times(
        _make_ustat_runner(symmetry, x),
        lambda: rivals.average_random_triples_numba(x, m),
        lambda: rivals.average_cyclic_triples_numba(x, 4 * 10**8),
    )
    yield Row("symmetry kernel", ours / SEEDS, f"numba, {m:.1e} random triples", random, 20)
    yield Row("symmetry kernel", ours / SEEDS, "numba, 4.0e+08 cyclic triples", cyclic, 1)
