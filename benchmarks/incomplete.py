"""What one tuple of ICUDO costs, ordering included, at a million rows."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

import icudo_rs as ic

from .harness import Row, measure_min_times

ROWS, TUPLES = 10**6, 10**8
UNIT = "ns per tuple"
MAX_BUILT_IN_NS, MAX_PYTHON_OVERHEAD_NS = 5.0, 10.0

Floats = NDArray[np.float64]


def _benchmark_built_in(name: str, kernel: ic.Kernel, *samples: Floats) -> Row:
    call = partial(ic.incomplete, kernel, *samples, m=TUPLES, rng=0, progress=False)
    # The level count is an integer, so ICUDO may fall a little short of the budget.
    slots = int(np.sum(kernel.order))
    count = int(TUPLES ** (1 / slots) + 1e-9) ** slots
    icudo, random = measure_min_times(call, partial(call, design="random"), seconds=1.0)
    ours, theirs = icudo / count * 1e9, random / TUPLES * 1e9
    # Within `MAX_BUILT_IN_NS`, or within twice the cost of random tuples.
    target = min(theirs / MAX_BUILT_IN_NS, 0.5)
    return Row(f"ICUDO, built-in {name}", ours, "random tuples", theirs, target, UNIT)


def _benchmark_python(name: str, function: Callable[[Floats, Floats], Floats], x: Floats) -> Row:
    """Measure the overhead per tuple, above the kernel's minimum time over cached batch sizes."""

    def run_kernel(batch: int) -> None:
        a, b = x[:batch], x[batch : 2 * batch]
        for _ in range(2**22 // batch):
            function(a, b)

    call = partial(ic.incomplete, function, x, m=TUPLES, rng=0, progress=False)
    batches = (partial(run_kernel, 2**power) for power in range(11, 16))
    total_time, *kernel_times = measure_min_times(call, *batches, seconds=0.5)
    overhead = (total_time / TUPLES - min(kernel_times) / 2**22) * 1e9
    return Row(
        f"ICUDO, added to Python's {name}", overhead, "allowance", MAX_PYTHON_OVERHEAD_NS, 1, UNIT
    )


def run() -> Iterator[Row]:
    x, y = np.random.default_rng(0).normal(size=(2, ROWS))
    yield _benchmark_built_in("Gini", ic.kernels.gini(), x)
    yield _benchmark_built_in("hinge loss", ic.kernels.ranking_loss(), x, y)
    yield _benchmark_built_in("Kendall", ic.kernels.kendall(), np.column_stack([x, y]))
    yield _benchmark_built_in("symmetry", ic.kernels.symmetry(), x)
    yield _benchmark_python("`abs(a - b)`", lambda a, b: abs(a - b), x)
    yield _benchmark_python("`log1p(abs(a - b))`", lambda a, b: np.log1p(abs(a - b)), x)
