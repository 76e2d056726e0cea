"""A scatter plot of a design's tuples."""

# Matplotlib loads on first use, and inspect.signature would evaluate a deferred `Axes`.
from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from icudo_rs._api.compute import Tuples
from icudo_rs._base.types import Indices
from icudo_rs._input.read import read_samples
from icudo_rs._input.rows import Rows
from icudo_rs._plots.axes import get_axes, limit_tick_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More points than this would overlap completely.
_MAX_POINTS = 20_000


def design(sample: Any, tuples: Tuples, *, ax: Axes | None = None) -> Axes:
    """Plot where tuples fall: the rank of the first slot's row against that of the second's.

    A good design covers the square more evenly than chance would. Rows with several columns are
    ranked along their first principal component, and rows that are not numbers by position.
    Colour shows the weights where they differ. At most 20,000 tuples are drawn.

    Parameters
    ----------
    sample : array_like or Sample, or a tuple of them
        What was passed to `draw`. With several samples, the axes show the first slots of the
        first two.
    tuples : Tuples
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, icudo_rs as ic
    >>> from matplotlib.figure import Figure
    >>> x = np.random.default_rng(0).normal(size=1000)
    >>> tuples = ic.draw(x, order=2, m=400, rng=0)
    >>> ic.plot.design(x, tuples, ax=Figure().subplots()).get_title()
    '400 tuples'
    """
    if not isinstance(tuples, Tuples):
        raise TypeError(f"tuples must be the result of draw, not {type(tuples).__name__}")
    orders = tuples._orders
    if len(orders) > 1 and not (isinstance(sample, tuple | list) and len(sample) == len(orders)):
        raise ValueError(
            f"tuples were drawn from {len(orders)} samples; pass them all as sample, as in (x, y)"
        )
    samples = [sample] if len(orders) == 1 else sample[:2]
    ranks = [_rank_rows(read_samples([data], "omit", ["sample"])[0]) for data in samples]
    # A fixed stride could alias with the design's period.
    count = min(len(tuples), _MAX_POINTS)
    chosen = np.random.default_rng(0).choice(len(tuples), count, replace=False)
    slots = tuples.indices[chosen][:, [0, orders[0]] if len(orders) > 1 else slice(2)].T
    coordinates = [
        _look_up_ranks(r, rows) for r, rows in zip([ranks[0], ranks[-1]], slots, strict=False)
    ]
    ax = get_axes(ax)
    size = float(np.clip(8000 / max(count, 1), 1, 25))
    weights = tuples.weights[chosen] * len(tuples)
    y = coordinates[1] if len(coordinates) > 1 else chosen
    if count and np.ptp(weights) > 0.1:
        points = ax.scatter(coordinates[0], y, size, c=weights, linewidths=0)
        ax.figure.colorbar(points, ax=ax, label="relative weight")
    else:
        ax.scatter(coordinates[0], y, size, linewidths=0)
    axis_name = "slot" if len(orders) == 1 else "sample"
    ax.set_xlabel(f"rank in the first {axis_name}")
    ax.set_ylabel(f"rank in the second {axis_name}" if len(coordinates) > 1 else "tuple")
    ax.set_title(("" if count == len(tuples) else f"{count:,} of ") + f"{len(tuples):,} tuples")
    limit_tick_count(5, ax.xaxis, ax.yaxis)
    ax.set_box_aspect(1)
    return ax


def _rank_rows(rows: Rows) -> Indices:
    """Return the rank of each input row, with -1 for a row that has missing values."""
    features = rows.build_features()
    order = np.arange(len(rows))
    if features is not None:
        if features.shape[1] > 1:
            features = features / (np.abs(features).max() or 1)
            subsample = features[:: len(features) // 1000 + 1]
            axis = np.linalg.svd(subsample - subsample.mean(axis=0), full_matrices=False)[2][0]
            features = features @ (axis * np.sign(axis[np.abs(axis).argmax()]))
        order = np.argsort(features.ravel(), kind="stable")
    originals = rows.to_input_indices(order)
    ranks = np.full(originals.max() + 1, -1)
    ranks[originals] = np.arange(len(rows))
    return ranks


def _look_up_ranks(ranks: Indices, rows: Indices) -> Indices:
    if len(rows) and (rows.max() >= len(ranks) or ranks[rows].min() < 0):
        raise ValueError(
            "tuples refer to rows that sample lacks; pass the data that were given to draw"
        )
    return ranks[rows]
