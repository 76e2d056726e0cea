"""Gini's mean difference and coefficient."""

from functools import partial
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from icudo_rs import kernels
from icudo_rs._api.kernel_means import make_mean_statistic
from icudo_rs._api.solve import solve
from icudo_rs._base.types import Floats
from icudo_rs._estimation.estimate import Estimate
from icudo_rs._estimation.options import Options
from icudo_rs._kernels.python import PythonKernel
from icudo_rs._methods.sorting import factories as sorting
from icudo_rs._methods.statistic import Problem, Statistic

# A mean below this fraction of the mean difference is rounding error, as in centered data.
_ZERO_MEAN_TOLERANCE = 1e-14


def gini_mean_difference(x: ArrayLike, **options: Unpack[Options]) -> Estimate:
    """The mean of abs(a − b) over all pairs of distinct rows.

    Parameters
    ----------
    x : array_like of shape (n,)
        At least two numbers.
    **options
        The options of `ustat`, except `combine` and `by`.

    Returns
    -------
    Estimate
        Exact, by sorting, with the jackknife's standard error.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> ic.stats.gini_mean_difference([0, 1, 3]).statistic
    2.0
    """
    return solve(_MEAN_DIFFERENCE, [{"x": x}], options)


def gini_coefficient(x: ArrayLike, **options: Unpack[Options]) -> Estimate:
    """The mean difference over twice the mean.

    Pairs are of distinct rows, so the result is n / (n − 1) times the coefficient read off the
    sample's Lorenz curve. It lies between 0 and 1 if no value is negative.

    Parameters
    ----------
    x : array_like of shape (n,)
        At least two numbers, whose mean is not zero.
    **options
        The options of `ustat`, except `combine` and `by`.

    Returns
    -------
    Estimate
        Exact, by sorting, with a standard error by the delta method.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> ic.stats.gini_coefficient([0, 0, 0, 8]).statistic
    1.0
    """
    return solve(_COEFFICIENT, [{"x": x}], options)


def _evaluate_difference_and_mean(a: Floats, b: Floats) -> Floats:
    return np.stack([abs(a - b), a / 2 + b / 2], axis=1)


def _combine_coefficient(means: Floats) -> tuple[float, Floats]:
    """Return the Gini coefficient and its gradient, from the mean difference and the mean."""
    difference, mean = map(float, means)
    if abs(mean) <= _ZERO_MEAN_TOLERANCE * difference or mean == 0:
        raise ValueError(
            "x has a mean of zero, so its Gini coefficient is undefined; use gini_mean_difference"
        )
    coefficient = difference / mean / 2
    return coefficient, np.array([0.5 / mean, -coefficient / mean])


def _check_signs(problem: Problem) -> Problem:
    """Remove the bounds if a value is negative. Reject a zero mean, which sampling would miss."""
    (rows,) = problem.samples
    if (minimum := rows.arrays[0].min()) > 0:
        return problem
    # With weights, the mean over pairs is not that over rows.
    if problem.is_full_dataset and rows.weights is None:
        with np.errstate(all="ignore"):
            if (rows.arrays[0] if rows.counts is None else rows.arrays[0] * rows.counts).sum() == 0:
                _combine_coefficient(np.zeros(2))
    return problem if minimum == 0 else problem.replace_statistic(bounds=(-np.inf, np.inf))


_MEAN_DIFFERENCE = make_mean_statistic(kernels.gini(), 1)._replace(
    name="Gini mean difference", kinds=["number"]
)
_COEFFICIENT = Statistic(
    "Gini coefficient",
    PythonKernel(_evaluate_difference_and_mean, orders=(2,)),
    kinds=["number"],
    combine=_combine_coefficient,
    bounds=(0, 1),
    exact_estimators=[partial(sorting.build_gini, with_mean=True)],
    prepare=_check_signs,
    degenerate_at=None,
    keeps_dependent_tuples=True,
)
