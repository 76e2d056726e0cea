"""The area under the ROC curve, and the volume under the ROC surface."""

from collections.abc import Sequence, Sized
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from icudo_rs import kernels
from icudo_rs._api.kernel_means import make_mean_statistic
from icudo_rs._api.solve import solve
from icudo_rs._base import checks
from icudo_rs._base.types import Array, Floats
from icudo_rs._estimation.estimate import Estimate
from icudo_rs._estimation.options import Options
from icudo_rs._input.conversion import encode_labels
from icudo_rs._input.rows import Rows
from icudo_rs._kernels.definition import ShapeOnlyKernel
from icudo_rs._kernels.python import PythonKernel
from icudo_rs._methods.sorting import factories as sorting
from icudo_rs._methods.sorting.auc import UnsplitAucEstimator
from icudo_rs._methods.statistic import Problem, Statistic
from icudo_rs.stats._classes import match_score_columns, split_by_class, split_two_classes


def roc_auc(
    y_true: ArrayLike,
    y_score: ArrayLike,
    *,
    pos_label: object = None,
    multi_class: Literal["ovr", "ovo"] | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """The probability that a positive row outscores a negative one. Ties count a half.

    Parameters
    ----------
    y_true : array_like of shape (n,)
        Labels of exactly two classes, or of more with `multi_class`.
    y_score : array_like of shape (n,), or (n, classes) with `multi_class`
        Numbers, dates or ordered categories. Only their order matters.
    pos_label : optional
        The label of the positive class. The default is the greater label, or the later of two
        ordered categories.
    multi_class : {"ovr", "ovo"}, optional
        The mean AUC of each class against the rest, or against each other class. `y_score` has a
        column for each class. Column names that contain the labels, such as "p_low", are matched
        to them, and must then name every class. Other columns are in the sorted order of the
        labels. The rows need not add up to 1.
    **options
        The options of `ustat`, except `combine` and `by`.

    Returns
    -------
    Estimate
        Exact, by sorting, with DeLong's standard error. ``parameters["pos_label"]`` is the
        positive class, and with `multi_class`, ``parameters["classes"]`` names the columns.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> ic.stats.roc_auc([0, 0, 1, 1], [50, 70, 60, 80]).statistic
    0.75
    """
    statistic = _AUC
    if multi_class is not None:
        statistic = _build_multi_class_auc(
            checks.parse_choice(multi_class, "multi_class", ("ovr", "ovo"))
        )
        if pos_label is not None:
            raise ValueError("with multi_class each class is positive in turn; leave pos_label out")
    elif pos_label is not None or options:
        sampled = options.get("design") is not None
        statistic = _AUC._replace(prepare=partial(_split_classes, pos_label, sampled))
    return solve(statistic, [{"y_true": y_true, "y_score": y_score}], options)


def vus(*groups: ArrayLike, **options: Unpack[Options]) -> Estimate:
    """The volume under the ROC surface: P(X₁ < … < X_K), with one row from each group.

    Ties count as if broken at random, as in `roc_auc`: a run of k tied scores is in order with
    probability 1 / k!. So scores that are unrelated to the class give 1 / K!, tied or not.

    Parameters
    ----------
    *groups : array_like of shape (n_k,)
        The scores of 2 to 32 classes, lowest class first: numbers, dates or ordered categories.
    **options
        The options of `ustat`, except `combine` and `by`.

    Returns
    -------
    Estimate
        Exact, by sorting, with the jackknife's standard error.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> ic.stats.vus([1, 4], [2, 5], [3, 6]).statistic
    0.5
    """
    if not 2 <= len(groups) <= checks.MAX_ORDER:
        raise ValueError(
            f"groups must be 2 to {checks.MAX_ORDER} samples, not {len(groups)}; pass each as "
            "its own argument: vus(low, middle, high)"
        )
    kernel = PythonKernel(_compute_order_probability, orders=(1,) * len(groups), converts=False)
    statistic = Statistic(
        "VUS",
        kernel,
        ["rank"],
        bounds=(0, 1),
        exact_estimators=[sorting.build_vus],
        interval="score",
        rare_row_steps=_AUC.rare_row_steps if len(groups) == 2 else None,
        keeps_dependent_tuples=True,
        degenerate_at=None,
    )
    return solve(
        statistic, [{f"groups[{index}]": group} for index, group in enumerate(groups)], options
    )


def _split_classes(pos_label: object, sampled: bool, problem: Problem) -> Problem:
    """Validate the two classes, and split the scores unless `UnsplitAucEstimator` applies."""
    (rows,) = problem.samples
    codes, scores = rows.arrays
    # Codes are consecutive, unless rows of weight 0 were dropped.
    if rows.row_indices is not None:
        codes = encode_labels(codes, "y_true")
    # A third class is therefore still detected after truncation to a byte.
    byte_codes = codes.astype(np.uint8)
    class_count = int(byte_codes.max()) + 1
    if class_count == 1:
        raise _make_single_class_error()
    if class_count > 2:
        raise ValueError(
            f"y_true must hold exactly two classes, but has {codes.max() + 1:,}; pass the "
            "labels first and the scores second, or use multi_class, or vus for ordered classes"
        )
    is_positive = byte_codes.view(bool)
    labels = [
        _get_label(rows, int(is_positive.argmin())),
        _get_label(rows, int(is_positive.argmax())),
    ]
    if pos_label is not None and _find_label_index(pos_label, labels) == 0:
        is_positive, labels = ~is_positive, labels[::-1]
    problem = problem.replace_statistic(parameters={"pos_label": labels[1]})
    if not sampled and UnsplitAucEstimator.supports(problem):
        problem = problem.replace_statistic(
            kernel=ShapeOnlyKernel(orders=(1,)), exact_estimators=[UnsplitAucEstimator]
        )
        return problem._replace(samples=[replace(rows, arrays=(is_positive, scores))])
    names = "the negative class of y_true", "the positive class of y_true"
    return problem._replace(
        samples=split_two_classes(rows, scores, is_positive, names, problem.runtime)
    )


def _make_single_class_error() -> ValueError:
    return ValueError(
        "y_true has only one class, so there is nothing to compare; pass rows of two classes, "
        "each with some weight"
    )


def _get_label(rows: Rows, row: int) -> Any:
    """Return the label of `row` as a Python scalar, or as a NumPy scalar if it is a time."""
    labels = rows.raw_arrays[0]
    return labels.flat[row] if labels.dtype.kind in "mM" else labels.item(row)


def _find_label_index(pos_label: object, labels: Sequence[Any]) -> int:
    is_scalar = isinstance(pos_label, str | bytes) or not isinstance(pos_label, Sized)
    matches = [is_scalar and label == pos_label for label in labels]
    indices = [index for index, match in enumerate(matches) if match is True or match is np.True_]
    if len(indices) != 1:
        raise ValueError(
            f"pos_label must be one of the labels in y_true, {labels[0]!r} or {labels[1]!r}, not "
            f"{pos_label!r}"
        )
    return indices[0]


def _build_multi_class_auc(average: str) -> Statistic:
    return Statistic(
        f"multi-class AUC ({average})",
        ShapeOnlyKernel(orders=(1,)),
        kinds=("label", "ranks"),
        bounds=(0, 1),
        exact_estimators=[partial(sorting.build_multi_class_auc, one_vs_one=average == "ovo")],
        prepare=_split_many_classes,
        interval="score",
        degenerate_at=None,
        stratified=True,
        keeps_dependent_tuples=True,
        unsupported_options={
            "Dask collections": "call .compute() on them, or take one class at a time"
        },
    )


def _split_many_classes(problem: Problem) -> Problem:
    """Split the rows into one sample per class, in the order of the score columns."""
    (rows,) = problem.samples
    samples = split_by_class(rows, encode_labels(rows.arrays[0], "y_true"))
    if len(samples) == 1:
        raise _make_single_class_error()
    if (column_count := rows.arrays[1].shape[1]) != len(samples):
        raise ValueError(
            f"y_score has {column_count:,} column(s), but the rows of y_true that count have "
            f"{len(samples):,} classes; pass one column for each of those, in sorted order"
        )
    by_label = {_get_label(sample, 0): sample for sample in samples}
    classes = match_score_columns(list(by_label), rows.columns or ())
    samples = [replace(by_label[label], name=f"class {label!r} of y_true") for label in classes]
    kernel = ShapeOnlyKernel(orders=(1,) * len(samples))
    count_effective_rows = partial(_count_effective_class_rows, len(samples))
    problem = problem.replace_statistic(
        kernel=kernel, parameters={"classes": classes}, effective_rows=count_effective_rows
    )
    return problem._replace(samples=samples)


def _count_effective_class_rows(class_count: int, rows: Rows, _: Floats) -> float:
    """Return the effective size times k / 2: over k classes, a row's influence shrinks by 2 / k."""
    return rows.effective_size * class_count / 2


def _compute_order_probability(*scores: Array) -> Floats:
    """Return the probability that `scores` increase: 1 / k! for each run of k tied scores."""
    probability, run_length = np.ones(len(scores[0])), np.ones(len(scores[0]))
    for low, high in pairwise(scores):
        run_length = run_length * (low == high) + 1
        probability *= (low <= high) / run_length
    return probability


_AUC = make_mean_statistic(kernels.auc(), 2)._replace(
    name="AUC",
    kinds=("label", "rank"),
    prepare=partial(_split_classes, None, False),
    stratified=True,
    hints={"y_score": "for a column of each class, pass multi_class='ovr' or 'ovo'"},
)
