"""`ustat`, the estimate of any kernel's mean."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from icudo_rs._api.kernel_means import label_samples, make_mean_statistic
from icudo_rs._api.solve import solve
from icudo_rs._base.types import Floats, NanPolicy, Seed
from icudo_rs._designs.design import Design
from icudo_rs._estimation.estimate import Estimate
from icudo_rs._estimation.options import Options
from icudo_rs._input.row_options import split_per_sample
from icudo_rs._input.sample import Sample
from icudo_rs._kernels.kernel import KernelLike
from icudo_rs._methods.statistic import Problem, Statistic


def ustat(
    kernel: KernelLike,
    *samples: Any,
    weights: Any = None,
    counts: Any = None,
    clusters: Any = None,
    serial: bool | tuple[bool | None, ...] = False,
    influence: bool = False,
    combine: Callable[[Floats], Any] | None = None,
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
    """Estimate any U-statistic, with error bars, from as few tuples as will do.

    Parameters
    ----------
    kernel : Kernel or callable
        A bare callable is vectorised. Its required positional parameters are the slots of one
        sample, or one slot for each sample.
    *samples : array_like or Sample
        Independent samples, with rows along the first axis.
    weights : array_like, optional
        Sampling or importance weights, at least 0, one for each row. A tuple's weight is the
        product of its rows'. Their scale does not matter. With several samples, this and the
        next two options and `by` take a tuple with an entry for each, where None is allowed.
    counts : array_like, optional
        Whole numbers, at least 0. The result is that of repeating each row so often.
    clusters : array_like, optional
        A label for each row. Clusters are independent, and the rows within one need not be.
        Equal labels in two samples mean one cluster. Only the errors change.
    serial : bool
        Whether the rows are in time order, so that near ones may be dependent. Each sample is a
        series of its own. Only the errors change.
    influence : bool
        Whether to keep each row's influence in the result, which `compare` needs to pair it.
    combine : callable, optional
        A function of the array of the kernel's k means, which returns a number or an array. The
        result is its estimate, as from `Estimate.combine`, and the goal applies to that.
    by : array_like, optional
        Numeric features on which to group similar rows, as in `Sample`. The kernel gets the
        rows as it would without.
    efficiency : float
        Work until the complete statistic's variance is this fraction of the estimate's. 1 asks
        for the exact value, and lifts the default limit.
    atol, rtol : float, optional
        If either is given, work until ``design_error <= atol + rtol * abs(statistic)`` instead.
    design : str or a design from `icudo_rs.designs`
        "auto" picks the complete statistic, a net or a balanced design, from the sizes and the
        kernel's stated cost. If that cost is at least 1e-3, or `max_evaluations` is at most
        32,768 (8,192 for a built-in kernel), it draws one stratified sample, which has no pilot
        and repeats no tuple.
    max_evaluations : int, optional
        The limit on kernel evaluations, pilots included. The default is 40 seconds' worth at the
        stated cost: at least 2¹⁷, and at most 2²⁷ for a Python kernel or 2³⁶ for any other.
    max_seconds : float, optional
        Start no round that would end past this time. The first round always runs. Only this
        option makes a result depend on the clock.
    rng : int or numpy.random.Generator, optional
        One seed gives the same bits on any number of workers.
    nan_policy : {"raise", "omit"}
        What to do with rows that hold NaN, NA, null or a mask.
    workers : int, optional
        Threads for built-in and compiled kernels; all usable cores by default. A Python kernel
        runs on the calling thread, unless an executor is given.
    progress : bool, optional
        By default a bar appears after two seconds, in a terminal or notebook only.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to evaluate an expensive kernel.

    Returns
    -------
    Estimate

    Warns
    -----
    ConvergenceWarning
        If a limit came first. The result is then what was reached, with ``converged=False``.

    Examples
    --------
    >>> import numpy as np, icudo_rs as ic
    >>> x = np.random.default_rng(0).normal(size=1_000_000)
    >>> r = ic.ustat(lambda a, b: abs(a - b), x, rng=0)
    >>> round(r.statistic, 2), round(r.standard_error, 4), r.efficiency > 0.99
    (1.13, 0.0008, True)
    """
    arguments = locals()
    options = {name: arguments[name] for name in Options.__annotations__}
    statistic = make_mean_statistic(kernel, len(samples))
    if by is not None:
        statistic, samples = attach_features(
            statistic, samples, split_per_sample(by, "by", len(samples))
        )
    if combine is None:
        return solve(statistic, label_samples(samples), options)

    from icudo_rs._estimation.combination import Combination
    from icudo_rs._estimation.function_range import require_function
    from icudo_rs._estimation.joining import apply_function

    require_function(combine, "combine")
    if statistic.exact_estimators and atol is None and rtol is None:
        # A built-in kernel has one value, and any function of that has the same efficiency.
        return apply_function(solve(statistic, label_samples(samples), options), combine, "combine")
    combination = Combination(combine)
    statistic = statistic._replace(
        name=f"function of {statistic.name}",
        combine=combination.linearize,
        count_goal_values=combination.count_values,
        bounds=(-math.inf, math.inf),
        exact_estimators=(),
        interval="skew",
        degenerate_at=0.0,
    )
    return solve(statistic, label_samples(samples), options, combination)


def attach_features(
    statistic: Statistic, samples: Sequence[Any], features: Sequence[Any]
) -> tuple[Statistic, tuple[Any, ...]]:
    """Attach `features` to each sample as `Sample(..., by=)`, and return the new statistic too.

    Its `prepare` ensures that the kernel receives a tuple only for samples that were a `Sample`.
    """
    grouped = list(samples)
    for index, (sample, by) in enumerate(zip(samples, features, strict=True)):
        if by is not None and isinstance(sample, Sample) and sample.by is not None:
            raise ValueError(f"by is given twice for samples[{index}]; leave out one of them")
        if by is not None:
            arrays = sample.parts if isinstance(sample, Sample) else [sample]
            grouped[index] = Sample(*arrays, by=by)
    tuple_flags = [isinstance(sample, Sample) for sample in samples]
    return statistic._replace(prepare=partial(_restore_is_tuple, tuple_flags)), tuple(grouped)


def _restore_is_tuple(tuple_flags: Sequence[bool], problem: Problem) -> Problem:
    pairs = zip(problem.samples, tuple_flags, strict=True)
    return problem._replace(samples=[replace(rows, is_tuple=is_tuple) for rows, is_tuple in pairs])
