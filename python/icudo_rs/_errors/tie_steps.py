"""The steps in which Kendall's tau and the AUC move when both of their columns are mostly tied.

Tau then rests on the few rows in the corners of their table, such as those where two rare flags
meet. Their count is nearly Poisson's, so its variance grows by one step with each step of tau, and
a sample that has none shows almost no variance at all.

Let g be the fraction of a column's rows that differ from its value at one end, and d the fraction
of pairs that differ. A row in a corner moves tau-a by 2 gₓ gᵧ / n. Without ties g² = d, and the
default interval holds. So only the excess counts: the step is 2 √((gₓ² − dₓ)(gᵧ² − dᵧ)) / n.
The AUC is a linear function of the tau-a of labels and scores.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._input.rows import Rows

if TYPE_CHECKING:
    from icudo_rs._input.columns import Column

# A step below this fraction of the standard error barely changes the interval, and is ignored.
_MIN_RELATIVE_STEP = 0.02
# Rows inspected for ties. If at least half this many have none, too few pairs are tied to matter.
_TIE_SAMPLE_SIZE = 512
# Maximum number of entries in a temporary columns × rows table.
_MAX_CHUNK_SIZE = 2**20


def compute_kendall_steps(
    samples: Sequence[Rows], means: Floats, error: float, design_effect: float
) -> Floats:
    """Return tau's downward and upward step. `means` has one entry for tau-a, three for tau-b."""
    (rows,) = samples
    size, is_tau_b = rows.effective_size, len(means) > 1
    # Since g ≤ 1, this bound lets most calls skip the sort.
    bounds = [_bound_excess(d * (1 - 1 / size)) for d in means[1:].tolist()] if is_tau_b else [1.0]
    if not 2 * math.sqrt(math.prod(bounds)) * design_effect / size > _MIN_RELATIVE_STEP * error:
        return np.zeros(2)
    excess = []
    for column in rows.arrays if len(rows.arrays) == 2 else rows.arrays[0].T:
        if _has_few_ties(column, rows.multiplicities):
            return np.zeros(2)
        excess.append(_compute_excess(_count_ties(column, rows.multiplicities), is_tau_b))
    return _compute_steps(excess[0], excess[1], size / design_effect, error)[:, 0]


def compute_auc_steps(
    samples: Sequence[Rows], means: Floats, error: float, design_effect: float
) -> Floats:
    """Return the AUC's downward and upward step.

    `samples` holds the two classes, or one unweighted sample of flags and scores.
    """
    if len(samples) == 1:
        is_positive, scores = samples[0].arrays
        positive_count = int(np.count_nonzero(is_positive))
        class_sizes = [len(is_positive) - positive_count, positive_count]
        return compute_class_steps(class_sizes, scores, None, error, design_effect)
    sizes = [rows.effective_size for rows in samples]
    columns = [rows.arrays[0].ravel() for rows in samples]
    multiplicities = [rows.multiplicities for rows in samples]
    if not _can_matter(sizes, error, design_effect) or all(
        map(_has_few_ties, columns, multiplicities)
    ):
        return np.zeros(2)
    scaled = None
    if any(each is not None for each in multiplicities):
        weights = [
            np.ones(len(rows)) if rows.multiplicities is None else rows.multiplicities
            for rows in samples
        ]
        scaled = np.concatenate([m * (n / m.sum()) for m, n in zip(weights, sizes, strict=True)])
    return _compute_binary_steps(
        sizes, _count_ties(np.concatenate(columns), scaled), error, design_effect
    )


def compute_class_steps(
    sizes: Sequence[float],
    scores: Array,
    multiplicities: Array | None,
    error: float,
    design_effect: float,
) -> Floats:
    """Return the AUC's two steps from the `scores` of two classes, whose row counts are `sizes`."""
    if not _can_matter(sizes, error, design_effect) or _has_few_ties(scores, multiplicities):
        return np.zeros(2)
    return _compute_binary_steps(sizes, _count_ties(scores, multiplicities), error, design_effect)


def _can_matter(sizes: Sequence[float], error: float, design_effect: float) -> bool:
    return min(sizes) > 0 and design_effect / min(sizes) / 2 > _MIN_RELATIVE_STEP * error


def _compute_binary_steps(
    sizes: Sequence[float], tie_sizes: Array, error: float, design_effect: float
) -> Floats:
    # Tau-a is 4 p (1 − p) (AUC − 1 / 2), where p is the fraction of rows in one class.
    size = 4 * math.prod(sizes) / sum(sizes) / design_effect
    return _compute_steps(
        _compute_excess(np.array([sizes]), False), _compute_excess(tie_sizes, False), size, error
    )[:, 0]


def compute_matrix_steps(
    columns: Sequence[Column], pairs: Indices, sizes: Floats, errors: Floats, has_ties: Array
) -> Floats:
    """Return tau-b's steps as 2 × pairs. `has_ties` marks the pairs with ties in both columns."""
    steps, selected = np.zeros((2, len(pairs))), np.flatnonzero(has_ties & np.isfinite(errors))
    column_excess, squares = np.zeros((2, len(columns))), np.zeros(len(columns))
    for index in np.unique(pairs[selected]).tolist():
        _, _, values, missing = columns[index]
        tie_sizes = _count_ties(values if missing is None else values[~missing], None)
        column_excess[:, index] = _compute_excess(tie_sizes, True)[:, 0]
        squares[index] = np.square(tie_sizes, dtype=np.float64).sum()
    # The rows that two columns share have no more tied pairs than all rows do.
    bounds = _bound_excess(1 - squares[pairs[selected].T] / sizes[selected] ** 2)
    selected = selected[
        2 * np.sqrt(bounds.prod(axis=0)) / sizes[selected] > _MIN_RELATIVE_STEP * errors[selected]
    ]
    x, y = pairs[selected].T
    excess = _compute_pairwise_excess(columns, np.append(x, y), np.append(y, x), column_excess)
    steps[:, selected] = _compute_steps(
        excess[:, : len(selected)], excess[:, len(selected) :], sizes[selected], errors[selected]
    )
    return steps


def _compute_pairwise_excess(
    columns: Sequence[Column], indices: Indices, other_indices: Indices, column_excess: Floats
) -> Floats:
    """Return the excess of each column in `indices`, on the rows where its pair has a value."""
    excess = column_excess[:, indices]
    has_missing = np.array([column.missing is not None for column in columns])
    if not len(selected := np.flatnonzero(has_missing[other_indices])):
        return excess
    selected = selected[np.argsort(indices[selected], kind="stable")]
    for group in np.split(selected, np.flatnonzero(np.diff(indices[selected])) + 1):
        _, _, values, missing = columns[indices[group[0]]]
        order = np.argsort(values)
        order = order if missing is None else order[~missing[order]]
        starts = np.unique(values[order], return_index=True)[1]
        chunk_count = min(len(group) * len(values) // _MAX_CHUNK_SIZE + 1, len(group))
        for chunk in np.array_split(group, chunk_count):
            absent = np.array([columns[index].missing for index in other_indices[chunk].tolist()])
            tie_sizes = np.add.reduceat(~absent.take(order, axis=1), starts, axis=1, dtype=np.int64)
            excess[:, chunk] = _compute_excess(tie_sizes, True)
    return excess


def _has_few_ties(column: Array, multiplicities: Array | None) -> bool:
    """Return whether a strided subsample of `column` has no ties, which avoids a full sort.

    Integer `multiplicities` are counts of repeated rows, so they always give False.
    """
    if multiplicities is not None and multiplicities.dtype.kind != "f":
        return False
    subsample = np.sort(column[:: len(column) // _TIE_SAMPLE_SIZE + 1])
    return not (subsample[1:] == subsample[:-1]).any()


def _count_ties(column: Array, multiplicities: Array | None) -> Array:
    """Return the total multiplicity of each distinct value in increasing order, as 1 × values."""
    if multiplicities is None:
        return np.unique(column, return_counts=True)[1][None]
    return np.bincount(np.unique(column, return_inverse=True)[1], multiplicities)[None]


def _compute_excess(tie_sizes: Array, is_tau_b: bool) -> Floats:
    """Return g² − d at the low and the high end, divided by d for tau-b.

    `tie_sizes` is samples × distinct values in increasing order, and may contain zeros.
    """
    fractions, is_present = tie_sizes / tie_sizes.sum(axis=1, keepdims=True), tie_sizes > 0
    ends = is_present.argmax(axis=1), -1 - is_present[:, ::-1].argmax(axis=1)
    untied = np.einsum("sv,sv->s", fractions, 1 - fractions)
    excess = np.maximum(np.square(1 - fractions[np.arange(len(fractions)), ends]) - untied, 0.0)
    return np.asarray(excess / np.maximum(untied, 1e-100) if is_tau_b else excess)


def _bound_excess(untied_fraction: Any) -> Any:
    """Return an upper bound on tau-b's excess, given the fraction d of untied pairs."""
    return 1 / np.clip(untied_fraction, 1e-100, 1.0) - 1


def _compute_steps(x_excess: Floats, y_excess: Floats, sizes: Any, errors: Any) -> Floats:
    """Return the downward step (opposite ends of x and y) and the upward step (equal ends)."""
    products = [(x_excess * y_excess[::-1]).max(axis=0), (x_excess * y_excess).max(axis=0)]
    steps = 2 * np.sqrt(products) / sizes
    return np.where(steps > _MIN_RELATIVE_STEP * errors, steps, 0.0)
