"""The lines of a printed `Estimate`.

How an `Estimate` of a matrix prints and names its entries.
"""

import re
from collections.abc import Hashable, Sequence
from itertools import repeat
from typing import Any

import numpy as np

from icudo_rs._base.display import TableRows, format_html_table, format_text_table, format_value
from icudo_rs._errors.sampling_units import SamplingUnits
from icudo_rs._estimation.base_estimate import BaseEstimate

_MAX_LISTED_COUNTS = 8


def summarize_estimate(result: BaseEstimate, interval: tuple[Any, Any]) -> TableRows:
    """Return the labeled lines of `result`, whose 95% confidence interval is `interval`."""
    # Enough digits to show the first two of the error.
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = np.log10(np.divide(np.abs(result.statistic), result.standard_error))
    digits = int(np.clip(np.max(np.nan_to_num(ratios, posinf=0)) + 3, 3, 16))
    error, method = format_value(result.standard_error, 3), result.design
    if np.any(np.nan_to_num(result.design_error)):
        sampling, design = (
            format_value(result.sampling_error, 3),
            format_value(result.design_error, 2),
        )
        error += f" ({sampling} from the rows, {design} from skipped tuples)"
        method += (
            f", {result.evaluations:,} evaluations, efficiency {format_value(result.efficiency, 3)}"
        )
    lines = [
        ("statistic", format_value(result.statistic, max(digits, 6))),
        ("95% interval", " to ".join(format_value(end, digits) for end in interval)),
        ("standard error", error),
        (
            "rows",
            ", ".join(
                filter(
                    None, [_format_row_counts(result.rows), describe_dependence(result._dependence)]
                )
            ),
        ),
        *describe_omitted_rows(result.omitted_rows),
        ("design", method),
        *result.parameters.items(),
    ]
    if (min_fraction := np.min(result._min_variance_fraction)) < 1:
        kind = "a rough guess" if min_fraction else "a rough upper bound"
        lines.append(("sampling error", f"only {kind}, so the efficiency may be higher"))
    if not result.converged:
        lines.append(("not converged", "a limit came before the goal"))
    if np.any(result.degenerate):
        lines.append(("degenerate", "or too few rows: the interval is only a rough guide"))
    return lines


def describe_omitted_rows(omitted_rows: Any) -> TableRows:
    """Return the printed line for `omitted_rows`, or no line if every count is 0."""
    if not _has_nonzero_count(omitted_rows):
        return []
    return [("omitted rows", f"{_format_row_counts(omitted_rows)} with missing values")]


def _has_nonzero_count(counts: Any) -> bool:
    if isinstance(counts, tuple):
        return any(map(_has_nonzero_count, counts))
    return bool(np.any(counts))


def _format_row_counts(rows: Any) -> str:
    """Format `rows`, which is a tuple in a joined result and None in an old pickle."""
    if isinstance(rows, tuple) and len(rows) > _MAX_LISTED_COUNTS:
        return f"{_format_row_counts(rows[:2])} and {len(rows) - 2:,} more counts"
    if isinstance(rows, tuple):
        return " and ".join(format_value(each) for each in rows)
    return "" if rows is None else format_value(rows)


def insert_cluster_count(dependence: str, sample_units: Sequence[SamplingUnits]) -> str:
    """Insert the number of clusters in use into `dependence`. All samples share their codes."""
    is_used = None
    for units in sample_units:
        codes, row_indices, labels = units["clusters"], units["kept"], units["cluster_labels"]
        if codes is not None and labels is not None:
            is_used = np.zeros(len(labels), bool) if is_used is None else is_used
            is_used[codes if row_indices is None else codes.take(row_indices)] = True
    count = 0 if is_used is None else np.count_nonzero(is_used)
    return dependence.replace("clusters", f"{count:,} clusters")


def describe_dependence(dependence: str, counted: bool = True) -> str:
    """Describe the assumption on the rows, with the number of clusters if `counted`.

    In a joined result, `dependence` lists that of each estimate, separated by semicolons.
    """
    phrases = []
    for description in dependence.split("; "):
        # An old pickle has no count.
        if clusters := re.search(r"([\d,]+ )?clusters", description):
            phrase = f"in {clusters[0] if counted else 'clusters'} that are taken as independent"
        elif "serial" in description:
            phrase = "taken as a series in which near rows may be dependent"
        else:
            phrase = "taken as independent"
        phrases.append("weighted, " * ("weights" in description) + phrase)
    return "; or ".join(phrases)


# Limits on the printed part of a matrix.
_MAX_ROWS, _MAX_COLUMNS, _MAX_LABEL_LENGTH = 12, 5, 20


def get_axis_labels(result: BaseEstimate) -> tuple[Sequence[Hashable], Sequence[Hashable]]:
    """Return the labels of the matrix's rows and of its columns."""
    return result.parameters["columns"], result.parameters["other_columns"]


def build_entry_index(result: BaseEstimate, pandas: Any) -> Any:
    """Return a MultiIndex of the entries. Its levels keep the input order, for `unstack`."""
    axes = (pandas.Index(list(each), tupleize_cols=False) for each in get_axis_labels(result))
    (row_codes, row_level), (column_codes, column_level) = (each.factorize() for each in axes)
    codes = [np.repeat(row_codes, len(column_codes)), np.tile(column_codes, len(row_codes))]
    return pandas.MultiIndex([row_level, column_level], codes, names=["column", "other_column"])


def abbreviate_label(label: Hashable) -> str:
    text = format_value(str(label))
    return (
        text if len(text) <= _MAX_LABEL_LENGTH else f"{text[: _MAX_LABEL_LENGTH - 8]}…{text[-7:]}"
    )


def format_entry(value: float, error: float, decimals: int, separator: str = " ") -> str:
    return "NaN" if np.isnan(value) else f"{value:.{decimals}f}{separator}± {error:.{decimals}f}"


def choose_decimals(errors: Any, max_decimals: int) -> int:
    """Return enough decimals to show two digits of the median error, from 2 to `max_decimals`."""
    known = errors[np.isfinite(errors) & (errors > 0)]
    return (
        int(np.clip(1 - np.floor(np.log10(np.median(known))), 2, max_decimals)) if len(known) else 2
    )


def format_matrix_text(result: BaseEstimate) -> str:
    grid = _format_cells(result)
    first, *widths = (max(map(len, column)) for column in zip(*grid, strict=True))
    lines = [
        "  ".join(["", label.ljust(first), *map(str.rjust, cells, widths)])
        for label, *cells in grid
    ]
    title, *notes = format_text_table(f"Estimate: {result.name}", _list_matrix_notes(result)).split(
        "\n"
    )
    return "\n".join([title, *lines, *notes])


def format_matrix_html(result: BaseEstimate) -> str:
    from html import escape

    head, *body = ([escape(cell) for cell in row] for row in _format_cells(result))
    rows = ["".join(f"<th>{cell}</th>" for cell in head)]
    rows += [
        f"<th>{label}</th>" + "".join(f"<td>{cell}</td>" for cell in cells)
        for label, *cells in body
    ]
    grid = "".join(f"<tr>{row}</tr>" for row in rows)
    notes = format_html_table(f"Estimate: {result.name}", _list_matrix_notes(result))
    return f"{notes}<table>{grid}</table>"


def _format_cells(result: BaseEstimate) -> list[list[str]]:
    """Return the cells of the top left corner, with a header row and a label in each row."""
    (row_labels, column_labels), corner = get_axis_labels(result), np.s_[:_MAX_ROWS, :_MAX_COLUMNS]
    values, errors = result.statistic[corner], result.sampling_error[corner]
    decimals = choose_decimals(errors, 6)
    grid = [["", *map(abbreviate_label, column_labels[:_MAX_COLUMNS])]]
    for label, row_values, row_errors in zip(row_labels[:_MAX_ROWS], values, errors, strict=True):
        grid.append(
            [abbreviate_label(label), *map(format_entry, row_values, row_errors, repeat(decimals))]
        )
    return grid


def _list_matrix_notes(result: BaseEstimate) -> TableRows:
    """Return the labeled lines that are printed with a matrix."""
    height, width = result.statistic.shape
    entries = f"{height:,} × {width:,}, each with its standard error"
    if height > _MAX_ROWS or width > _MAX_COLUMNS:
        entries += "; to_frame() lists them all"
    counts = sorted({int(np.min(result.rows)), int(np.max(result.rows))})
    # Entries with rows of their own may differ in their clusters too.
    dependence = describe_dependence(result._dependence, counted=np.ndim(result.rows) == 0)
    notes = [
        ("entries", entries),
        ("rows", f"{' to '.join(map(format_value, counts))}, {dependence}"),
        ("design", result.design),
    ]
    if np.any(result.omitted_rows):
        extremes = sorted({int(np.min(result.omitted_rows)), int(np.max(result.omitted_rows))})
        notes.insert(
            2, ("omitted rows", f"{' to '.join(map(format_value, extremes))} with missing values")
        )
    if flagged := int(np.count_nonzero(result.degenerate)):
        note = f"or too few rows, in {flagged:,} of the entries: their intervals are only rough"
        notes.append(("degenerate", note))
    return notes
