"""Somers' D."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from icudo_rs._api.solve import solve
from icudo_rs._base.types import Floats
from icudo_rs._errors.tie_steps import compute_kendall_steps
from icudo_rs._estimation.estimate import Estimate
from icudo_rs._estimation.options import Options
from icudo_rs._input.rows import Rows
from icudo_rs._methods.statistic import Problem
from icudo_rs.stats._kendall import TAU_B
from icudo_rs.stats._pairs import combine_conditional_mean


def somers_d(x: ArrayLike, y: ArrayLike, **options: Unpack[Options]) -> Estimate:
    """Somers' D of y given x: concordant minus discordant pairs, over the pairs that differ in x.

    It is the statistic of `scipy.stats.somersd(x, y)`, and is not symmetric in x and y. For a
    binary x it equals 2 · AUC − 1.

    Parameters
    ----------
    x : array_like of shape (n,)
        The independent variable: numbers, dates or ordered categories. It must not be constant.
    y : array_like of shape (n,)
        The dependent variable, of any of those types. A pair that is tied in y alone counts 0, so
        a constant y gives 0.
    **options
        The options of `ustat`, except `combine` and `by`.

    Returns
    -------
    Estimate
        Exact, by sorting. The standard error does not assume that x and y are independent.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> round(ic.stats.somers_d([1, 1, 2, 2, 3, 3], [1, 2, 1, 3, 3, 4]).statistic, 4)
    0.6667
    """
    return solve(_SOMERS_D, [{"x": x, "y": y}], options)


def _reject_constant_x(problem: Problem) -> Problem:
    x, _ = problem.samples[0].arrays
    if problem.is_full_dataset and x[0] == x[-1] and (x == x[0]).all():
        raise ValueError(
            "x is constant, so Somers' D, which divides by the pairs that differ in x, is "
            "undefined; pass an x with at least two distinct values"
        )
    return problem


def _combine_somers_d(means: Floats) -> tuple[float, Floats]:
    """Return D and its gradient, from tau-a and the fractions of pairs untied in x and in y."""
    value, gradient = combine_conditional_mean(means[:2])
    return value, np.append(gradient, 0.0)


def _count_untied_rows(rows: Rows, means: Floats) -> float:
    """Return the effective size times the fraction of pairs that differ in x."""
    return rows.effective_size * min(float(means[1]), 1.0)


def _compute_rare_row_steps(
    samples: Sequence[Rows], means: Floats, error: float, design_effect: float
) -> Floats:
    """Return tau-a's downward and upward step, over the fraction of pairs that differ in x."""
    if (x_untied := float(means[1])) <= 0:
        return np.zeros(2)
    return compute_kendall_steps(samples, means[:1], error * x_untied, design_effect) / x_untied


_SOMERS_D = TAU_B._replace(
    name="Somers' D",
    combine=_combine_somers_d,
    prepare=_reject_constant_x,
    effective_rows=_count_untied_rows,
    rare_row_steps=_compute_rare_row_steps,
)
