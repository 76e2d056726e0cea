"""`uquantile`, the estimate of a quantile of any kernel's values."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from icudo_rs._api.kernel_means import label_samples, make_mean_statistic
from icudo_rs._api.solve import solve
from icudo_rs._api.ustat import attach_features
from icudo_rs._base import checks
from icudo_rs._base.types import NanPolicy, Seed
from icudo_rs._designs.design import Design
from icudo_rs._estimation.estimate import Estimate
from icudo_rs._estimation.options import Options
from icudo_rs._input.numeric import to_float64
from icudo_rs._input.row_options import split_per_sample
from icudo_rs._kernels.built_in import BuiltInKernel
from icudo_rs._kernels.kernel import KernelLike
from icudo_rs._methods.quantiles.sorting import (
    UNSUPPORTED_QUANTILE_OPTIONS,
    QuantileRequest,
    SortedQuantileEstimator,
)
from icudo_rs._methods.statistic import Problem, Statistic

# Each level in `q` needs its own buffer of kernel values.
_MAX_LEVELS = 512


def uquantile(
    kernel: KernelLike,
    *samples: Any,
    q: ArrayLike = 0.5,
    weights: Any = None,
    counts: Any = None,
    clusters: Any = None,
    serial: bool | tuple[bool | None, ...] = False,
    influence: bool = False,
    by: Any = None,
    efficiency: float = 0.99,
    atol: float | None = None,
    rtol: float | None = None,
    design: Design | str = "auto",
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    rng: Seed = None,
    nan_policy: NanPolicy = "raise",
    workers: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> Estimate:
    """Estimate a quantile of a kernel's values over all tuples, with error bars.

    The quantile is NumPy's "averaged_inverted_cdf". Its interval is Woodruff's, which needs no
    density and need not be symmetric. With ``efficiency=1`` the value is exact, and the memory does
    not grow with the number of tuples. Dask collections are refused.

    Parameters
    ----------
    kernel : Kernel or callable
        As in `ustat`, with one value for each tuple. Unless it is declared symmetric, every order
        of a tuple's rows counts.
    *samples : array_like or Sample
        Independent samples, with rows along the first axis.
    q : float or array_like of shape (k,)
        From 0 to 1. An array gives k quantiles from the same tuples, with their covariance.
    weights, counts, clusters, serial, influence, by : optional
        As in `ustat`.
    efficiency, atol, rtol, design, max_evaluations, max_seconds : optional
        As in `ustat`. The goal applies to the quantile.
    rng, nan_policy, workers, progress, executor : optional
        As in `ustat`.

    Returns
    -------
    Estimate

    Warns
    -----
    ConvergenceWarning
        If a limit came first. The result is then what was reached, with ``converged=False``.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> ic.uquantile(lambda a, b: abs(a - b), [1, 2, 4, 8, 32]).statistic
    6.5
    """
    arguments = locals()
    options = {name: arguments[name] for name in Options.__annotations__}
    levels, mean = _read_levels(q), make_mean_statistic(kernel, len(samples))
    is_built_in = isinstance(mean.kernel, BuiltInKernel)
    statistic = Statistic(
        f"quantile of {mean.name}" if is_built_in else "U-quantile",
        mean.kernel,
        bounds=mean.bounds,
        exact_estimators=[_try_sorted_differences],
        parameters={"q": levels},
        unsupported_options=UNSUPPORTED_QUANTILE_OPTIONS,
        degenerate_at=None,
        levels=levels if isinstance(levels, tuple) else (levels,),
        shape=np.shape(levels),
    )
    if by is not None:
        statistic, samples = attach_features(
            statistic, samples, split_per_sample(by, "by", len(samples))
        )
    result = solve(statistic, label_samples(samples), options)
    if isinstance(levels, tuple):
        return replace(
            result, _output_names=tuple(f"{result.name} at {level:g}" for level in levels)
        )
    return result


def _read_levels(q: Any) -> float | tuple[float, ...]:
    """Validate `q`, and return it as a float or a tuple of floats."""
    is_array = isinstance(q, tuple | list) or np.ndim(q) > 0
    if is_array and not 0 < len(q) <= _MAX_LEVELS:
        raise ValueError(f"q must hold from 1 to {_MAX_LEVELS} levels, not {len(q):,}")
    levels = tuple(checks.parse_real(level, "q") for level in (q if is_array else [q]))
    for level in levels:
        if not 0 <= level <= 1:
            raise ValueError(
                f"q must be from 0 to 1, not {level:g}; for the 90th percentile, pass 0.9"
            )
    return levels if is_array else levels[0]


def _try_sorted_differences(problem: Problem) -> SortedQuantileEstimator | None:
    """Return the exact sorting estimator if the kernel is |a − b| on one column, else None."""
    kernel, rows = problem.kernel, problem.samples[0]
    if not isinstance(kernel, BuiltInKernel) or kernel.reads == "labelled points":
        return None
    if kernel.name not in ("gini", "euclidean", "cityblock") or not rows.is_one_column:
        return None
    selections = list(map(QuantileRequest, problem.statistic.levels))
    return SortedQuantileEstimator(
        problem, "gaps", [to_float64(rows.arrays[0].ravel(), rows.name)], selections
    )
