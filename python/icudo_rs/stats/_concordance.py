"""Harrell's and Uno's concordance indexes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from icudo_rs._api.solve import solve
from icudo_rs._base import checks
from icudo_rs._base.types import Array, Floats
from icudo_rs._errors.tie_steps import compute_class_steps
from icudo_rs._estimation.estimate import Estimate
from icudo_rs._estimation.options import Options
from icudo_rs._input.containers import read_input
from icudo_rs._input.metadata import require_same_units
from icudo_rs._input.numeric import is_real
from icudo_rs._input.rows import Rows
from icudo_rs._kernels.definition import ShapeOnlyKernel
from icudo_rs._kernels.python import PythonKernel
from icudo_rs._methods.sorting import factories as sorting
from icudo_rs._methods.statistic import Problem, Statistic
from icudo_rs.stats._pairs import combine_conditional_mean, compare

# Times, events and risks.
type _Subjects = tuple[Array, Array, Array]


def concordance_index(
    time: ArrayLike,
    *,
    event: ArrayLike,
    risk: ArrayLike,
    ipcw: bool = False,
    tau: Any = None,
    **options: Unpack[Options],
) -> Estimate:
    """The fraction of comparable pairs in which the earlier event has the higher risk.

    A pair is comparable if one row has an event and the other outlives it: its time is later,
    or it is censored at the same time. Two events at one time are not compared. Equal risks
    count a half.

    Parameters
    ----------
    time : array_like of shape (n,)
        The time of the event or of censoring: numbers, dates, durations or ordered categories.
    event : array_like of shape (n,)
        True or 1 where the event was seen, False or 0 where the row was censored.
    risk : array_like of shape (n,)
        Higher for an earlier event. Negate a predicted survival time.
    ipcw : bool
        Whether to give Uno's index instead of Harrell's. It weights each pair by the inverse
        squared probability of being uncensored just before its earlier time, so that it does not
        depend on how the study was censored. That comes from the Kaplan–Meier curve of these rows.
    tau : optional
        With `ipcw`, only events before this time count. Choose one that many rows outlive.
    **options
        The options of `ustat`, except `combine` and `by`.

    Returns
    -------
    Estimate
        Exact, by sorting, with a standard error by the delta method. Uno's allows for the error
        of the curve.

    References
    ----------
    Uno, Cai, Pencina, D'Agostino and Wei (2011). On the C-statistics for evaluating overall
    adequacy of risk prediction procedures with censored survival data.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> ic.stats.concordance_index([1, 2, 3], event=[1, 1, 1], risk=[9, 5, 2]).statistic
    1.0
    """
    statistic = _HARRELL
    if checks.parse_flag(ipcw, "ipcw"):
        statistic = statistic._replace(
            name="Uno's concordance index",
            kernel=ShapeOnlyKernel(orders=(2,)),
            exact_estimators=[sorting.build_uno_concordance],
            prepare=partial(_select_events_before, tau),
            unsupported_options={"Dask collections": "call .compute() on them, or leave ipcw out"},
        )
    elif tau is not None:
        raise ValueError("tau limits Uno's index only; pass ipcw=True, or leave tau out")
    return solve(statistic, [{"time": time, "event": event, "risk": risk}], options)


def _require_comparable_pairs(problem: Problem) -> Problem:
    time, event, _ = problem.samples[0].arrays
    if problem.is_full_dataset and not _has_comparable_pair(time, event, event):
        raise ValueError(
            "time and event leave no comparable pairs, so there is nothing to compare; pass "
            "at least one event that another row outlives"
        )
    return problem


def _has_comparable_pair(time: Array, event: Array, is_counted: Array) -> bool:
    """Return whether any row outlives an event for which `is_counted` is true."""
    is_last = time == time.max()
    return bool((is_counted & ~is_last).any() or (is_counted.any() and (is_last & ~event).any()))


def _select_events_before(tau: Any, problem: Problem) -> Problem:
    """Append an array to the sample that flags the events before `tau`."""
    (rows,) = _require_comparable_pairs(problem).samples
    time, event, _ = rows.arrays
    is_counted = event if tau is None else event & _is_before(rows, tau)
    if not _has_comparable_pair(time, event, is_counted):
        raise ValueError(f"no row outlives an event before tau={tau!r}; raise tau")
    return problem._replace(samples=[replace(rows, arrays=(*rows.arrays, is_counted))])


def _is_before(rows: Rows, tau: Any) -> Array:
    """Return a mask of the rows whose time is before `tau`, after validating `tau`."""
    ranks, time = rows.arrays[0], rows.raw_arrays[0].ravel()
    tau_array = read_input([tau], "tau")
    require_same_units({"time": rows.get_layout(0).units, "tau": tau_array.units})
    limit = tau_array.values
    kinds = {"number" if is_real(array) else array.dtype.kind for array in (time, limit)}
    if limit.shape == (1,) and kinds in ({"number"}, {"m"}, {"M"}) and not np.isnan(limit[0]):
        is_before: Array = time < limit
        # Numeric ordered categories may have an order other than that of their values.
        if is_before.all() or ranks[is_before].max(initial=ranks.min()) <= ranks[~is_before].min():
            return is_before
    raise ValueError(
        f"tau must be one number, date or duration, of the same kind as time, not {tau!r}; for "
        "ordered categories, pass their codes as time"
    )


def _count_effective_events(rows: Rows, _: Floats) -> float:
    """Return the effective number of counted events. Every comparable pair needs one."""
    is_counted = rows.arrays[3 if len(rows.arrays) > 3 else 1]
    if rows.multiplicities is None:
        return int(np.count_nonzero(is_counted))
    event_weights = rows.multiplicities * is_counted
    total = float(event_weights.sum())
    squares = (
        total if rows.weights is None else float(np.einsum("i,i", event_weights, event_weights))
    )
    return total**2 / squares if squares else 0.0


def _compute_class_steps(
    samples: Sequence[Rows], means: Floats, standard_error: float, design_effect: float
) -> Floats:
    """Return `compute_class_steps` for events against other rows, whose AUC is near the index."""
    (rows,) = samples
    event_count = _count_effective_events(rows, means)
    sizes = max(rows.effective_size - event_count, event_count), event_count
    return compute_class_steps(
        sizes, rows.arrays[2], rows.multiplicities, standard_error, design_effect
    )


def _evaluate_concordance(a: _Subjects, b: _Subjects) -> Floats:
    """Return pairs × 2: the concordance (0 if not comparable), and the comparability indicator."""
    direction = np.subtract(_outlives(b, a), _outlives(a, b), dtype=np.float64)
    comparable = abs(direction)
    return np.stack([(comparable + direction * compare(a[2], b[2])) / 2, comparable], axis=1)


def _outlives(survivor: _Subjects, other: _Subjects) -> Array:
    (time, event, _), (other_time, other_event, _) = survivor, other
    outlives: Array = other_event & ((time > other_time) | ((time == other_time) & ~event))
    return outlives


_HARRELL = Statistic(
    "concordance index",
    PythonKernel(_evaluate_concordance, orders=(2,), converts=False),
    kinds=("rank", "flag", "rank"),
    combine=combine_conditional_mean,
    bounds=(0, 1),
    exact_estimators=[sorting.build_concordance],
    prepare=_require_comparable_pairs,
    interval="score",
    effective_rows=_count_effective_events,
    keeps_dependent_tuples=True,
    rare_row_steps=_compute_class_steps,
    degenerate_at=None,
)
