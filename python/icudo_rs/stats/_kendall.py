"""Kendall's rank correlation."""

import math
from functools import partial
from typing import Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from icudo_rs import kernels
from icudo_rs._api.kernel_means import make_mean_statistic
from icudo_rs._api.solve import solve
from icudo_rs._base import checks
from icudo_rs._base.types import Array, Floats
from icudo_rs._estimation.estimate import Estimate
from icudo_rs._estimation.options import Options
from icudo_rs._input.rows import Rows
from icudo_rs._kernels.python import PythonKernel
from icudo_rs._methods.sorting import factories as sorting
from icudo_rs._methods.statistic import Problem
from icudo_rs.stats._pairs import compare, make_undefined_ratio


def kendall_tau(
    x: ArrayLike, y: ArrayLike, *, variant: Literal["a", "b"] = "b", **options: Unpack[Options]
) -> Estimate:
    """Kendall's tau: the fraction of concordant pairs minus that of discordant pairs.

    Parameters
    ----------
    x, y : array_like of shape (n,)
        Numbers, dates or ordered categories. Only their order matters.
    variant : {"b", "a"}
        Tau-a is a fraction of all pairs. Tau-b, SciPy's default, divides by the geometric mean of
        the pairs that differ in x and those that differ in y, and refuses a constant column.
    **options
        The options of `ustat`, except `combine` and `by`.

    Returns
    -------
    Estimate
        Exact, by sorting. The standard error does not assume that x and y are independent.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> round(ic.stats.kendall_tau([1, 1, 2, 3], [1, 2, 2, 3]).statistic, 12)
    0.8
    """
    checks.parse_choice(variant, "variant", ("a", "b"))
    return solve(_TAU_A if variant == "a" else TAU_B, [{"x": x, "y": y}], options)


def _reject_constant_columns(problem: Problem) -> Problem:
    for name, column in zip("xy", problem.samples[0].arrays, strict=True):
        if problem.is_full_dataset and column[0] == column[-1] and (column == column[0]).all():
            raise ValueError(f"{name} is constant, so tau-b is undefined; variant='a' gives 0")
    return problem


def _evaluate_tau_b_terms(a: tuple[Array, Array], b: tuple[Array, Array]) -> Floats:
    """Return pairs × 3: the concordance sign, and indicators that x and that y is untied."""
    x_signs, y_signs = compare(a[0], b[0]), compare(a[1], b[1])
    return np.stack([x_signs * y_signs, abs(x_signs), abs(y_signs)], axis=1)


def _combine_tau_b(means: Floats) -> tuple[float, Floats]:
    """Return tau-b and its gradient, from tau-a and the fractions of untied pairs."""
    tau_a, x_untied, y_untied = map(float, means)
    if min(x_untied, y_untied) <= 0:
        return make_undefined_ratio(means)
    scale = math.sqrt(x_untied * y_untied)
    tau = tau_a / scale
    return tau, np.array([1 / scale, -tau / (2 * x_untied), -tau / (2 * y_untied)])


def _count_untied_rows(rows: Rows, means: Floats) -> float:
    """Return the effective size times the larger untied fraction: tied rows carry no signal."""
    return rows.effective_size * min(max(means.tolist()[1:]), 1.0)


_TAU_A = make_mean_statistic(kernels.kendall(), 1)._replace(
    name="Kendall's tau-a", kinds=("rank", "rank")
)
TAU_B = _TAU_A._replace(
    name="Kendall's tau-b",
    kernel=PythonKernel(_evaluate_tau_b_terms, orders=(2,), converts=False),
    combine=_combine_tau_b,
    exact_estimators=[partial(sorting.build_kendall, with_ties=True)],
    prepare=_reject_constant_columns,
    effective_rows=_count_untied_rows,
)
