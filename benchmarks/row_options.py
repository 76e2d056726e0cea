"""What weights, counts, clusters, serial rows and influence cost, at 10⁶ rows."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import rankdata
from sklearn.metrics import roc_auc_score

import icudo_rs as ic
from icudo_rs import stats

from . import harness
from .harness import Row, measure_min_times
from .rivals import compute_delong_difference

N = 10**6
# All pairs of this many rows take about a second.
TILED_ROWS = 20_000
OPTIONS = ("weights", "counts", "clusters", "serial", "influence")
HEADER = f"| Case | Unit | Its time | {' | '.join(OPTIONS)} | Limit | Met |\n|---|---|--:|" + (
    "--:|" * (len(OPTIONS) + 1) + "---|"
)


def _build_row_options(n: int, sample_count: int) -> list[dict[str, Any]]:
    rng = np.random.default_rng(1)
    arrays = rng.lognormal(size=n), rng.integers(1, 4, n), rng.integers(0, n // 100, n)
    values = [array if sample_count == 1 else (array,) * sample_count for array in arrays]
    return [{name: value} for name, value in zip(OPTIONS, [*values, True, True], strict=True)]


def _measure_option_costs(
    case: str,
    call: Callable[..., object],
    limit: float | None,
    options: list[dict[str, Any]],
    sort: Callable[[], object] | None = None,
) -> str:
    """Format each option's time relative to `sort`, or else to `call` without options.

    An empty dict in `options` marks an unsupported option.
    """
    calls = [partial(call, **option) for option in options if option]
    unit, *times = measure_min_times(sort or call, *calls)
    ratios = iter(time / unit for time in times)
    cells = " | ".join(f"{next(ratios):.2f}×" if option else "" for option in options)
    verdict = "|"
    if limit:
        verdict = f"{limit:g}× | {'yes' if max(times) <= limit * unit else '**no**'}"
    name = "`np.sort`" if sort else "no option"
    return f"| {case} | {name} | {unit * 1e3:,.0f} ms | {cells} | {verdict} |"


def run() -> Iterator[str | Row]:
    rng = np.random.default_rng(0)
    x, noise, other = rng.normal(size=(3, N))
    y, labels = x + noise, (x + noise > 0).astype(np.int64)
    time, event, one_sample_options = (
        rng.exponential(np.exp(-x)),
        rng.random(N) < 0.7,
        _build_row_options(N, 1),
    )
    sorted_by: dict[str, tuple[Callable[..., object], list[dict[str, Any]]]] = {
        "Gini mean difference": (partial(stats.gini_mean_difference, x), one_sample_options),
        "AUC": (partial(stats.roc_auc, labels, x), one_sample_options),
        "Kendall's tau-b": (partial(stats.kendall_tau, x, y), one_sample_options),
        "Concordance": (
            partial(stats.concordance_index, time, event=event, risk=x),
            one_sample_options,
        ),
        "Energy distance": (partial(stats.energy_distance, x, y), _build_row_options(N, 2)),
        "Distance covariance": (
            partial(stats.distance_covariance_squared, x, y),
            [{}, *one_sample_options[1:]],
        ),
    }
    for case, (call, options) in sorted_by.items():
        yield _measure_option_costs(f"{case}, by sorting", call, 4, options)

    a, b = rng.normal(size=(2, TILED_ROWS, 8))
    mmd = partial(stats.mmd_squared, a, b + 0.1, bandwidth=4, efficiency=1)
    yield _measure_option_costs(
        "MMD, all pairs of 20,000 + 20,000 rows", mmd, 1.5, _build_row_options(TILED_ROWS, 2)
    )
    hsic = partial(stats.hsic, a, a + b, bandwidth=4, efficiency=1)
    yield _measure_option_costs(
        "HSIC, all pairs of 20,000 rows", hsic, 1.5, [{}, *_build_row_options(TILED_ROWS, 1)[1:]]
    )
    points = rng.normal(size=(N, 8))
    blocks = partial(stats.mean_distance, points, rng=0)
    yield _measure_option_costs("Mean distance, by random blocks", blocks, None, one_sample_options)
    sampled = partial(ic.ustat, lambda a, b: abs(a - b), x, rng=0)
    yield _measure_option_costs(
        "A sampled Python kernel", sampled, 10, one_sample_options, partial(np.sort, x)
    )

    yield "\n" + harness.HEADER
    ours = partial(stats.roc_auc, labels, x, **one_sample_options[0])
    theirs = partial(roc_auc_score, labels, x, sample_weight=one_sample_options[0]["weights"])
    second = x + other

    def compare_paired_aucs() -> ic.Estimate:
        a, b = (stats.roc_auc(labels, scores, influence=True) for scores in (x, second))
        return ic.compare(a, b, paired=True)

    delong = partial(compute_delong_difference, labels, x, second)
    checks = [(ours().statistic, theirs()), (compare_paired_aucs().standard_error, delong()[1])]
    if not all(math.isclose(*pair, rel_tol=1e-9) for pair in checks):
        raise SystemExit("a result differs from its rival's")
    our_time, their_time = measure_min_times(ours, theirs)
    yield Row("Weighted AUC", our_time, "scikit-learn", their_time, 10)
    our_time, scipy_time, numpy_time = measure_min_times(
        compare_paired_aucs, partial(delong, partial(rankdata, axis=1)), delong
    )
    yield Row("Two paired AUCs", our_time, "DeLong, by SciPy's midranks", scipy_time, 10)
    yield Row("Two paired AUCs", our_time, "DeLong, by midranks tuned in NumPy", numpy_time, 10)
