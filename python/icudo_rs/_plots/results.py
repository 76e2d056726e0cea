"""Plots of results: intervals, influence, correlation matrices and null distributions."""

# Matplotlib loads on first use, and inspect.signature would evaluate a deferred `Axes`.
from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from icudo_rs._base.types import Floats, Indices
from icudo_rs._estimation.estimate import Estimate
from icudo_rs._estimation.joining import get_influence_tables
from icudo_rs._estimation.summary import (
    abbreviate_label,
    choose_decimals,
    format_entry,
    get_axis_labels,
)
from icudo_rs._plots.axes import get_axes, limit_tick_count, require_estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_BARS = 15
# Limits along one axis of a matrix.
_MAX_ANNOTATED_CELLS, _MAX_TICK_LABELS = 10, 30


def estimates(
    estimates: Estimate | Iterable[Estimate] | Mapping[Any, Estimate], *, ax: Axes | None = None
) -> Axes:
    """Draw a forest plot: each value of each estimate, with its 95% interval.

    Parameters
    ----------
    estimates : list of Estimate, or dict of Estimate by name
        Drawn from the top down.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import icudo_rs as ic
    >>> from matplotlib.figure import Figure
    >>> spread = ic.stats.gini_mean_difference
    >>> results = {"narrow": spread([1, 2, 3, 4]), "wide": spread([1, 5, 9, 20])}
    >>> ax = ic.plot.estimates(results, ax=Figure().subplots())
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['narrow', 'wide']
    """
    if isinstance(estimates, Mapping):
        named = list(estimates.items())
    else:
        is_iterable = isinstance(estimates, Iterable) and getattr(estimates, "ndim", None) != 0
        named = [(None, estimate) for estimate in (estimates if is_iterable else [estimates])]  # type: ignore[union-attr]
    if not named:
        raise ValueError("estimates is empty; pass a list or a dict of results")
    labels: list[str] = []
    columns = []
    for name, estimate in named:
        require_estimate(estimate, "each of estimates")
        value_names = estimate._get_value_names()
        if name is not None:
            value_names = (
                (str(name),)
                if len(value_names) == 1
                else tuple(f"{name}: {value}" for value in value_names)
            )
        labels += value_names
        columns.append(np.reshape([estimate.statistic, *estimate.confidence_interval()], (3, -1)))
    ax = get_axes(ax)
    (values, low, high), positions = np.hstack(columns), np.arange(len(labels))
    is_finite = np.isfinite(low) & np.isfinite(high)
    ax.hlines(positions[is_finite], low[is_finite], high[is_finite], color="C0", linewidth=2)
    for position in positions[~is_finite]:
        ax.axhline(position, color="C0", linestyle=":")  # Its error is unknown.
    ax.plot(values, positions, "o", color="C0")
    _set_row_labels(ax, labels)
    ax.set_xlabel("estimate and 95% interval")
    return ax


def influence(estimate: Estimate, *, ax: Axes | None = None) -> Axes:
    """Draw the fifteen rows, or clusters, with the most influence on an estimate.

    A bar is about how far the estimate would fall without its row or cluster. Rows are numbered
    from 0, as they were passed. Of several values, the first is drawn.

    Parameters
    ----------
    estimate : Estimate
        Computed with ``influence=True``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import icudo_rs as ic
    >>> from matplotlib.figure import Figure
    >>> spread = ic.stats.gini_mean_difference([1, 2, 90, 3, 4], influence=True)
    >>> ic.plot.influence(spread, ax=Figure().subplots()).get_yticklabels()[0].get_text()
    'row 2'
    """
    require_estimate(estimate, "estimate")
    if estimate.influence is None:
        raise ValueError("estimate holds no influence; compute it with influence=True")
    arrays = [table[0] for table in get_influence_tables(estimate)]
    bars: list[tuple[float, str]] = []
    totals: Any = 0.0
    for sample, (values, units) in enumerate(zip(arrays, estimate._sampling_units, strict=True)):
        if units["clusters"] is None or units["cluster_labels"] is None:
            suffix = f" of sample {sample}" if len(arrays) > 1 else ""
            bars += [(values[row], f"row {row}{suffix}") for row in _find_largest(values)]
        else:
            # An omitted row has no influence, whichever cluster it is put in.
            names = units["cluster_labels"]
            totals = totals + np.bincount(units["clusters"].clip(0), values, len(names))
    if np.ndim(totals):
        bars += [(totals[code], f"cluster {names[code]}") for code in _find_largest(totals)]
    bars = sorted(bars, key=lambda bar: -abs(bar[0]))[:_MAX_BARS]
    ax = get_axes(ax)
    ax.barh(np.arange(len(bars)), [length for length, _ in bars], color="C0")
    ax.axvline(0, color="0.3", linewidth=1)
    _set_row_labels(ax, [label for _, label in bars])
    error = np.ravel(estimate.standard_error)[0]
    ax.set(
        xlabel=f"influence on {estimate._get_value_names()[0]}", title=f"standard error {error:.3g}"
    )
    return ax


def _find_largest(values: Floats) -> Indices:
    """Return the indices of the `_MAX_BARS` nonzero `values` of largest magnitude."""
    indices = np.argsort(-np.abs(values), kind="stable")[:_MAX_BARS]
    return np.asarray(indices[values[indices] != 0])


def _set_row_labels(ax: Axes, labels: Sequence[str]) -> None:
    """Label the y-axis with `labels`, from top to bottom."""
    ax.set_yticks(np.arange(len(labels)), labels, parse_math=False)
    ax.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    limit_tick_count(6, ax.xaxis)


def matrix(estimate: Estimate, *, ax: Axes | None = None) -> Axes:
    """Draw a correlation matrix as a heat map, with the columns' names.

    The colours always run from −1 to 1, and NaN is grey. Up to ten columns, each cell shows its
    value and standard error. Past thirty, only some columns are named.

    Parameters
    ----------
    estimate : Estimate
        From `stats.correlation_matrix`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pandas as pd, icudo_rs as ic
    >>> from matplotlib.figure import Figure
    >>> data = pd.DataFrame({"age": [21, 35, 48, 60], "pay": [30, 52, 50, 61]})
    >>> ax = ic.plot.matrix(ic.stats.correlation_matrix(data), ax=Figure().subplots())
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['age', 'pay']
    """
    require_estimate(estimate, "estimate")
    if not estimate._is_matrix:
        raise ValueError(
            f"estimate must be the result of stats.correlation_matrix, not {estimate.name}; to "
            "draw other results, use plot.estimates"
        )
    ax = get_axes(ax)
    from matplotlib import colormaps

    values, (row_names, column_names) = estimate.statistic, get_axis_labels(estimate)
    colormap = colormaps["RdBu_r"].with_extremes(bad="0.6")
    # Square cells would leave a long, narrow matrix no room for its numbers.
    aspect = "equal" if len(row_names) == len(column_names) else "auto"
    image = ax.imshow(values, colormap, vmin=-1, vmax=1, aspect=aspect, origin="upper")  # type: ignore[arg-type]
    ax.figure.colorbar(image, ax=ax, label=estimate.name)
    size = "small" if max(values.shape) > 2 * _MAX_ANNOTATED_CELLS else None
    ax.set_yticks(*_select_ticks(row_names), parse_math=False, fontsize=size)
    positions, names = _select_ticks(column_names)
    ax.set_xticks(positions, names, parse_math=False, fontsize=size)
    if len(names) * max(map(len, names)) > 36:
        is_vertical = len(names) > 2 * _MAX_ANNOTATED_CELLS
        for name in ax.get_xticklabels():
            name.set(rotation=90 if is_vertical else 45, ha="right", rotation_mode="anchor")
            name.set(va="center" if is_vertical else "top")
    ax.grid(False)
    if max(values.shape) <= _MAX_ANNOTATED_CELLS:
        _annotate_cells(ax, estimate)
    return ax


def _select_ticks(names: Sequence[Hashable]) -> tuple[range, list[str]]:
    """Return the positions and labels of at most `_MAX_TICK_LABELS` evenly spaced ticks."""
    positions = range(0, len(names), -(-len(names) // _MAX_TICK_LABELS))
    return positions, [abbreviate_label(names[index]) for index in positions]


def _annotate_cells(ax: Axes, estimate: Estimate) -> None:
    """Write each cell's value and standard error."""
    values, errors = estimate.statistic, estimate.standard_error
    decimals = choose_decimals(errors, 3)
    # In points, as is the width of the axes once a colour bar stands beside them.
    size = float(np.clip(min(ax.bbox.size) * 72 / ax.figure.dpi / max(values.shape) / 4.6, 3, 10))
    for (row, column), value in np.ndenumerate(values):
        text = format_entry(value, errors[row, column], decimals, "\n")
        color = "white" if abs(value) > 0.6 else "black"
        ax.text(column, row, text, ha="center", va="center", color=color, fontsize=size)


def null_distribution(test: Any, *, ax: Axes | None = None) -> Axes:
    """Plot a test's null distribution as a histogram, with a line at the observed statistic.

    Parameters
    ----------
    test : result of `stats.two_sample_test` or `stats.independence_test`
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, icudo_rs as ic
    >>> from matplotlib.figure import Figure
    >>> test = ic.stats.two_sample_test(np.arange(30), np.arange(30) + 100, n_resamples=99, rng=0)
    >>> ic.plot.null_distribution(test, ax=Figure().subplots()).get_title()
    'p = 0.01'
    """
    if isinstance(test, type) or not (hasattr(test, "pvalue") and hasattr(test, "statistic")):
        raise TypeError(f"test must be the result of a test, not {type(test).__name__}")
    if getattr(test, "null_distribution", None) is None:
        raise ValueError(
            "test has no null_distribution, because its p-value comes from a normal "
            "approximation; only the permutation tests draw one"
        )
    null = np.asarray(test.null_distribution, np.float64)
    ax = get_axes(ax)
    bins = int(np.clip(np.sqrt(len(null)), 5, 60))
    # Values that differ only by rounding cannot be cut into bins.
    midpoint, half_width = float(null.max() + null.min()) / 2, float(np.ptp(null)) / 2
    half_width = max(half_width * (1 + 1e-9), abs(midpoint) * 1e-9) or 0.5
    ax.hist(
        null,
        bins,
        range=(midpoint - half_width, midpoint + half_width),
        color="0.7",
        label="under the null",
    )
    ax.axvline(test.statistic, color="C3", linewidth=2, label="observed")
    ax.set(xlabel="statistic", ylabel="resamples", title=f"p = {test.pvalue:.3g}")
    limit_tick_count(6, ax.xaxis)
    ax.legend()
    return ax
