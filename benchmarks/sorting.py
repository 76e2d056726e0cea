"""Exact statistics by sorting, with their error bars, against libraries that give none."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import dcor
import fast_cindex
import numpy as np
import polars as pl
import polars_ds
import rapidstats.metrics
import scors
import survival
from numpy.typing import NDArray
from scipy.stats import kendalltau
from sklearn.metrics import roc_auc_score

from icudo_rs import Estimate, stats

from .harness import Row, measure_min_times
from .rivals import Floats

N = 10**6


class Rival(NamedTuple):
    name: str
    call: Callable[[], float]
    target: float


def _compare_with_rivals(case: str, ours: Callable[[], Estimate], *rivals: Rival) -> Iterator[Row]:
    estimate = ours()
    for name, call, _ in rivals:
        if estimate.design_error != 0 or not math.isclose(estimate.statistic, call(), rel_tol=1e-9):
            raise SystemExit(f"{case}: the result is not exact, or differs from {name}'s")
    our_time, *times = measure_min_times(ours, *(rival.call for rival in rivals))
    for (name, _, target), their_time in zip(rivals, times, strict=True):
        yield Row(case, our_time, name, their_time, target)


def _benchmark_auc(
    case: str, labels: NDArray[np.bool_], scores: Floats, polars_target: float
) -> Iterator[Row]:
    """Compare AUC times. Each rival gets `labels` in its native dtype, to avoid a conversion."""
    frame = pl.DataFrame({"label": labels.astype(np.uint32), "score": scores})
    floats = pl.Series(labels.astype(np.float64))
    query = polars_ds.query_roc_auc("label", "score")
    return _compare_with_rivals(
        case,
        partial(stats.roc_auc, labels, scores),
        Rival("scikit-learn", partial(roc_auc_score, labels, scores), 8),
        Rival("scors", partial(scors.roc_auc, labels, scores), 4),
        Rival("polars-ds", lambda: frame.select(query).item(), polars_target),
        Rival("rapidstats", partial(rapidstats.metrics.roc_auc, floats, frame["score"]), 1),
    )


def run() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    y = x + rng.normal(size=N)

    frame, query = pl.DataFrame({"x": x, "y": y}), polars_ds.kendall_tau("x", "y")
    yield from _compare_with_rivals(
        "Kendall's tau-b, n = 10⁶",
        partial(stats.kendall_tau, x, y),
        Rival("SciPy", lambda: kendalltau(x, y).statistic, 3),
        Rival("polars-ds", lambda: frame.select(query).item(), 1),
    )

    yield from _benchmark_auc("AUC, n = 10⁶", y > 0, x, polars_target=1)
    rounded = np.round(1 / (1 + np.exp(-x)), 2)
    yield from _benchmark_auc("AUC of rounded scores, n = 10⁶", y > 0, rounded, polars_target=2)

    risk = x[: 10**5]
    time, event = rng.exponential(np.exp(-risk)), rng.random(len(risk)) < 0.7
    table = {"time": time, "event": event.astype(np.int64), "score": -risk}
    # For both rivals, a higher score means a longer life.
    yield from _compare_with_rivals(
        "Concordance, n = 10⁵",
        partial(stats.concordance_index, time, event=event, risk=risk),
        Rival(
            "survival",
            lambda: (
                survival.concordance("Surv(time, event) ~ score", table, timefix=False).concordance
            ),
            2,
        ),
        Rival("fast-cindex", partial(fast_cindex.cindex, time, -risk, event.astype(np.int64)), 1),
    )

    yield from _compare_with_rivals(
        "Distance covariance, 1 column, n = 10⁶",
        partial(stats.distance_covariance_squared, x, y),
        Rival(
            "dcor, mergesort", partial(dcor.u_distance_covariance_sqr, x, y, method="mergesort"), 8
        ),
    )
