"""The mean of the AUCs of several classes, each by its own column of scores.

Also the binary AUC of independent, unweighted rows, computed without splitting the classes.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats
from icudo_rs._errors.influence import InfluenceSquares
from icudo_rs._errors.sampling_units import compute_unit_factor
from icudo_rs._errors.variance import ClassInfluence, Influences
from icudo_rs._methods.estimator import ExactEstimator, Measurement
from icudo_rs._methods.sorting.estimator import MAX_ROWS, FlatInfluence
from icudo_rs._methods.statistic import Problem


def compute_macro_auc(
    tables: Sequence[Array],
    one_vs_one: bool,
    multiplicities: list[Floats | None],
    are_counts: bool,
    runtime: Runtime,
) -> FlatInfluence:
    """Return the mean AUC and its influence, from a (rows, classes) score table per class.

    One against one (Hand and Till 2001) is one against the rest, once every class has the same
    total weight. Those totals are then fixed, so the influence sums to 0 within each class.
    """
    spans = [slice(*ends) for ends in pairwise([0, *accumulate(map(len, tables))])]
    raw = [np.ones(len(t)) if m is None else m for t, m in zip(tables, multiplicities, strict=True)]
    weights = np.concatenate([values / values.sum() for values in raw] if one_vs_one else raw)
    weighted = one_vs_one or any(values is not None for values in multiplicities)
    total, influence = 0.0, np.zeros(len(weights))
    for index, span in enumerate(spans):
        column = np.concatenate([table[:, index] for table in tables])
        binary_weights = [np.delete(weights, span), weights[span]] if weighted else [None, None]
        (auc,), (rest_influence, class_influence), _ = _core.auc_influence(
            np.delete(column, span), column[span], binary_weights, False, runtime
        )
        total += auc
        influence[: span.start] += rest_influence[: span.start]
        influence[span] += class_influence
        influence[span.stop :] += rest_influence[span.start :]
    by_class = [influence[span] / len(spans) for span in spans]
    for class_influence, span, counts in zip(by_class, spans, raw, strict=True):
        if one_vs_one:
            class_influence -= weights[span] * class_influence.sum()
        if are_counts:
            class_influence /= counts
    return [total / len(spans)], by_class, None


# Without influence, fewer rows than this are quicker to split and sort.
_MIN_ROWS = 2**15


class UnsplitAucEstimator(ExactEstimator):
    """The exact AUC of one sample of (is_positive, score) rows.

    It avoids splitting the classes, and the even slower step of restoring the row order of their
    influence.
    """

    description, evaluations, seconds = "exact (sorting)", 0, 0.0

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @staticmethod
    def supports(problem: Problem) -> bool:
        (rows,) = problem.samples
        if len(rows) > MAX_ROWS or rows.multiplicities is not None:
            return False
        if (scheme := rows.scheme) is None:
            return problem.is_full_dataset and len(rows) >= _MIN_ROWS
        return scheme.keeps_influence and scheme.clusters is None and not scheme.serial

    def compute_means(self) -> Floats:
        return self.run_round(1.0, 0).means.reshape(())

    def run_round(self, factor: float, budget: int) -> Measurement:
        (rows,), runtime = self._problem.samples, self._problem.runtime
        positive, scores = rows.arrays
        positives = int(np.count_nonzero(positive))
        sizes = len(rows) - positives, positives
        flags, row_influence = positive.view(np.uint8), None
        if rows.scheme is None:
            auc, totals = _core.auc_of_flagged(scores, flags, runtime)
        else:
            scales = [math.sqrt(compute_unit_factor(size, 1)) for size in sizes]
            auc, totals, row_influence = _core.auc_in_row_order(scores, flags, scales, runtime)
        by_class = list(map(InfluenceSquares, sizes, (1, 1), np.reshape(totals, (2, 1))))
        influence: Influences = by_class
        if row_influence is not None:
            influence = ClassInfluence(rows, by_class, row_influence.reshape(2, 1, -1), runtime)
        return Measurement(np.array([auc]), np.array([auc]), influence, 0)
