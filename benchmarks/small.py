"""What the smallest uses cost: each call on 100 rows, and the import."""

from collections.abc import Callable, Iterator

import numpy as np

import icudo_rs as ic
from icudo_rs import kernels, stats

from .harness import Row, measure_min_times, run_in_subprocess
from .ustat import compute_log_distance

ROWS = 100
TIMING_SCRIPT = """
import time, numpy as np
x = np.linspace(0, 1, 100)
start = time.perf_counter()
import icudo_rs as ic
{call}
print(time.perf_counter() - start)
"""


def _build_calls() -> dict[str, Callable[[], object]]:
    rng = np.random.default_rng(0)
    x, y, z = rng.normal(size=(3, ROWS))
    points, others = rng.normal(size=(2, ROWS, 4))
    flags, grades = z > 0, rng.integers(5, size=ROWS)
    logistic = kernels.ranking_loss("logistic")
    return {
        "`ustat`, Python kernel": lambda: ic.ustat(compute_log_distance, x),
        "`ustat`, Python kernel of order 3": lambda: ic.ustat(lambda a, b, c: a * b * c, x + 3),
        "`ustat`, logistic loss": lambda: ic.ustat(logistic, x, y),
        "`ustat`, symmetry": lambda: ic.ustat(kernels.symmetry(), x),
        "`complete`, Python kernel": lambda: ic.complete(compute_log_distance, x),
        "`incomplete`, symmetry, m = 1,000": lambda: ic.incomplete(kernels.symmetry(), x, m=1000),
        "`draw`, m = 1,024": lambda: ic.draw(x, order=2, m=1024),
        "`kendall_tau`": lambda: stats.kendall_tau(x, y),
        "`roc_auc`": lambda: stats.roc_auc(flags, x),
        "`vus`": lambda: stats.vus(x, y, z),
        "`concordance_index`": lambda: stats.concordance_index(abs(x), event=flags, risk=y),
        "`ranking_loss`": lambda: stats.ranking_loss(x, grades),
        "`gini_mean_difference`": lambda: stats.gini_mean_difference(x),
        "`gini_coefficient`": lambda: stats.gini_coefficient(abs(x)),
        "`mean_distance`": lambda: stats.mean_distance(points),
        "`cluster_scatter`": lambda: stats.cluster_scatter(points, grades),
        "`mmd_squared`": lambda: stats.mmd_squared(points, others),
        "`energy_distance`": lambda: stats.energy_distance(points, others),
        "`hsic`": lambda: stats.hsic(points, others),
        "`distance_covariance_squared`": lambda: stats.distance_covariance_squared(points, others),
        "`distance_correlation_squared`": lambda: stats.distance_correlation_squared(
            points, others
        ),
        "`ksd_squared`": lambda: stats.ksd_squared(points, -points),
        "`symmetry_test`": lambda: stats.symmetry_test(x),
        "`two_sample_test`, 999 shuffles": lambda: stats.two_sample_test(points, others),
        "`independence_test`, 999 shuffles": lambda: stats.independence_test(points, others),
    }


def _measure_cold_start(call: str) -> float:
    return min(run_in_subprocess(TIMING_SCRIPT.format(call=call)) for _ in range(7))


def run() -> Iterator[Row]:
    for name, call in _build_calls().items():
        yield Row(name, *measure_min_times(call), "the limit", 1e-3, 1)
    yield Row("`import icudo_rs` after NumPy", _measure_cold_start(""), "the limit", 0.1, 1)
    first_call = "ic.ustat(lambda a, b: abs(a - b), x)"
    yield Row("the same and a first `ustat`", _measure_cold_start(first_call), "the limit", 0.1, 1)
