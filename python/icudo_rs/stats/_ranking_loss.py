"""The pairwise ranking loss of scores against grades."""

from dataclasses import replace
from functools import partial
from typing import Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from icudo_rs import kernels
from icudo_rs._api.kernel_means import make_mean_statistic
from icudo_rs._api.solve import solve
from icudo_rs._base import checks
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._designs.outliers import OUTLIER_THRESHOLD, compute_outlier_scores
from icudo_rs._estimation.estimate import Estimate
from icudo_rs._estimation.options import Options
from icudo_rs._input.conversion import encode_labels
from icudo_rs._kernels.python import PythonKernel
from icudo_rs._methods.sorting import factories as sorting
from icudo_rs._methods.statistic import Problem, Statistic
from icudo_rs.stats._classes import split_two_classes
from icudo_rs.stats._pairs import combine_conditional_mean, compare

# The least frequent grades are rare while they total at most this fraction of the rows.
_RARE_FRACTION = 0.015
_QUANTILE_ROWS = 2**14


def ranking_loss(
    scores: ArrayLike,
    grades: ArrayLike,
    *,
    loss: Literal["hinge", "logistic"] = "hinge",
    **options: Unpack[Options],
) -> Estimate:
    """The mean of ψ(d) over all pairs of different grade.

    d is the score of the row with the higher grade, less the score of the other row.

    Parameters
    ----------
    scores : array_like of shape (n,)
        Numbers that should rise with the grade.
    grades : array_like of shape (n,)
        Numbers, dates or ordered categories, with at least two different values.
    loss : {"hinge", "logistic"}
        ψ(d) = max(0, 1 − d), or log(1 + exp(−d)).
    **options
        The options of `ustat`, except `combine` and `by`.

    Returns
    -------
    Estimate
        The hinge loss is exact, by sorting. The logistic loss is exact while that is cheap, and
        is sampled beyond.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> ic.stats.ranking_loss([0.0, 0.5, 3.0], [0, 1, 1]).statistic
    0.25
    """
    checks.parse_choice(loss, "loss", ("hinge", "logistic"))
    statistic = Statistic(
        f"{loss} ranking loss",
        PythonKernel(partial(_evaluate_loss, loss=loss), orders=(2,), converts=False),
        kinds=("number", "rank"),
        combine=combine_conditional_mean,
        bounds=(0, np.inf),
        degenerate_at=None,
        keeps_dependent_tuples=True,
        exact_estimators=[partial(sorting.build_graded_loss, loss=loss)],
        prepare=partial(
            _encode_grades, loss=loss, sampled=loss == "logistic" or "design" in options
        ),
    )
    return solve(statistic, [{"scores": scores, "grades": grades}], options)


def _encode_grades(problem: Problem, *, loss: str, sampled: bool) -> Problem:
    """Replace grades with integer codes. Exactly two grades become a two-sample problem."""
    (rows,) = problem.samples
    scores, grades = rows.arrays[0], encode_labels(rows.arrays[1], "grades")
    # One block of a collection may lack a grade that another has.
    grade_count = int(grades.max()) + 1 if problem.is_full_dataset else None
    if grade_count == 1:
        raise ValueError(
            "grades has only one value, so there is nothing to compare; pass rows of at least "
            "two grades"
        )
    if grade_count == 2:
        names = "the scores of the lower grade", "the scores of the higher grade"
        samples = split_two_classes(
            rows, scores, grades == 1, names, problem.runtime, retain_indices=True
        )
        statistic = make_mean_statistic(kernels.ranking_loss(loss), 2)._replace(
            name=problem.statistic.name
        )
        return problem._replace(statistic=statistic, samples=samples)
    keys = _compute_ordering_keys(scores, grades, problem.runtime) if sampled else None
    return problem._replace(samples=[replace(rows, arrays=(scores, grades), by=keys)])


def _evaluate_loss(a: tuple[Array, Array], b: tuple[Array, Array], *, loss: str) -> Floats:
    """Return pairs × 2: the loss (0 for equal grades), and an indicator that the grades differ."""
    direction = compare(a[1], b[1])
    margin = direction * (a[0] - b[0])
    if loss == "hinge":
        losses = np.maximum(1 - margin, 0)
    else:
        losses = np.maximum(-margin, 0) + np.log1p(np.exp(-abs(margin)))
    return np.stack([losses * abs(direction), abs(direction)], axis=1)


def _compute_ordering_keys(scores: Floats, grades: Indices, runtime: Runtime) -> Floats:
    """Return one key per row, by grade and then score, along which the kernel is smooth.

    Rare grades get extreme low keys and outlying scores extreme high keys. Nets give such rows
    separate strata, so the first round samples them.
    """
    sizes = np.bincount(grades)
    subsample = scores[:: -(-len(scores) // _QUANTILE_ROWS)]
    low, center, high = np.quantile(subsample, [0.005, 0.5, 0.995])
    is_outlier = compute_outlier_scores(scores[:, None], runtime) > OUTLIER_THRESHOLD
    with np.errstate(all="ignore"):
        score_offsets = np.nan_to_num(np.arctan((scores - center) / (high - low or 1.0)) / np.pi)
    # The score order alternates between grades, so that scores are continuous at the boundaries.
    keys: Floats = grades + np.where(grades % 2, -score_offsets, score_offsets)
    outlier_offset = 10.0 * len(sizes)
    by_size = np.argsort(sizes, kind="stable")
    is_rare = np.zeros(len(sizes), bool)
    is_rare[by_size] = sizes[by_size].cumsum() <= _RARE_FRACTION * len(scores)
    keys[is_rare[grades]] -= outlier_offset
    keys[is_outlier] = outlier_offset + score_offsets[is_outlier]
    return keys
