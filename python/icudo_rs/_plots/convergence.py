"""The estimate and its design error, round by round."""

# Matplotlib loads on first use, and inspect.signature would evaluate a deferred `Axes`.
from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from icudo_rs._base.types import Array
from icudo_rs._estimation.estimate import Estimate
from icudo_rs._plots.axes import get_axes, require_estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_STATISTICS = 10
# Height of the upper panel, as a fraction of the axes.
_PANEL_HEIGHT = 0.4


def convergence(estimate: Estimate, *, ax: Axes | None = None) -> Axes:
    """Plot the estimate and the design error of each round against the evaluations made.

    The upper panel has the estimate, in a band of 1.96 standard errors on each side. In the lower,
    a dashed line marks the sampling error, below which further work gains little. A result that
    ends exact has a star on the lower edge. Of several statistics, the first ten are drawn.

    Parameters
    ----------
    estimate : Estimate
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, icudo_rs as ic
    >>> from matplotlib.figure import Figure
    >>> x = np.random.default_rng(0).normal(size=10_000)
    >>> estimate = ic.ustat(ic.kernels.symmetry(), x, rng=0)
    >>> ic.plot.convergence(estimate, ax=Figure().subplots()).get_xlabel()
    'kernel evaluations'
    """
    require_estimate(estimate, "estimate")
    ax = get_axes(ax)
    evaluations = np.array([max(step.evaluations, 1) for step in estimate.history])
    errors = np.array([np.ravel(step.design_error) for step in estimate.history])
    sampling_errors = np.ravel(estimate.sampling_error)
    for index, (error, sampling_error) in enumerate(
        zip(errors.T[:_MAX_STATISTICS], sampling_errors, strict=False)
    ):
        color, suffix = f"C{index}", f" [{index}]" if len(sampling_errors) > 1 else ""
        is_plottable = np.isfinite(error) & (error > 0)
        if is_plottable.any():
            ax.plot(
                evaluations[is_plottable],
                error[is_plottable],
                "o-",
                color=color,
                label=f"design error{suffix}",
            )
        if 0 < sampling_error < np.inf:
            ax.axhline(sampling_error, color=color, linestyle="--", label=f"sampling error{suffix}")
    if not errors[-1].any():
        transform = ax.get_xaxis_transform()
        ax.plot(
            evaluations[-1],
            0,
            "k*",
            markersize=12,
            transform=transform,
            clip_on=False,
            label="exact",
        )
        ax.update_datalim([(evaluations[-1], 1)], updatey=False)
    ax.set(xscale="log", xlabel="kernel evaluations", ylabel="standard deviation")
    _set_evaluation_axis(ax, int(evaluations[0]), estimate.evaluations)
    shown = np.append(errors[:, :_MAX_STATISTICS], sampling_errors[:_MAX_STATISTICS])
    shown = shown[np.isfinite(shown) & (shown > 0)]
    if len(shown):
        _set_error_axis(ax, shown.min() / 4, shown.max() * 4)
    else:
        ax.set_yticks([])
    _draw_estimate(
        ax.inset_axes((0, 1 - _PANEL_HEIGHT, 1, _PANEL_HEIGHT), sharex=ax), estimate, evaluations
    )
    ax.set_title(estimate.design, parse_math=False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower left", fontsize="small")
    return ax


def _set_error_axis(ax: Axes, low: float, high: float) -> None:
    """Set a logarithmic y-axis on which [low, high] fills the area below the upper panel."""
    ax.set(yscale="log", ylim=(low, low * (high / low) ** (1 / (1 - _PANEL_HEIGHT))))
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick < high])
    ax.set_yticks([], minor=True)
    ax.set_ylabel(ax.get_ylabel(), y=(1 - _PANEL_HEIGHT) / 2)


def _draw_estimate(panel: Axes, estimate: Estimate, evaluations: Array) -> None:
    """Draw each round's estimate with a band of 1.96 standard errors."""
    values, half_widths = [], []
    for step in estimate.history:
        values.append(np.ravel(step.statistic)[:_MAX_STATISTICS])
        errors = np.hypot(step.design_error, step.sampling_error)
        half_widths.append(1.96 * np.ravel(errors)[:_MAX_STATISTICS])
    for index, (value, half_width) in enumerate(
        zip(np.transpose(values), np.transpose(half_widths), strict=True)
    ):
        color, half_width = f"C{index}", np.where(np.isfinite(half_width), half_width, np.nan)
        panel.plot(evaluations, value, "o-", color=color)
        panel.fill_between(
            evaluations, value - half_width, value + half_width, color=color, alpha=0.2
        )
        # A single round has no band to fill.
        panel.vlines(evaluations, value - half_width, value + half_width, color=color, alpha=0.5)
    panel.set_ylabel("estimate")
    panel.ticklabel_format(axis="y", useOffset=False)
    panel.tick_params(which="both", bottom=False, labelbottom=False)


def _set_evaluation_axis(ax: Axes, first: int, last: int) -> None:
    from matplotlib import ticker

    ax.set_xlim(first / 2, max(last, 1) * 2)
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    if last == 0:  # Sorting evaluates nothing, and a logarithmic axis has no zero.
        ax.set_xticks([1], ["0"])
        return
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if last < 25 * first else (1,)))
    ax.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
