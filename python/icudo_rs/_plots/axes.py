"""Helpers shared by all plots. Matplotlib is imported on first use."""

from typing import TYPE_CHECKING

from icudo_rs._estimation.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis


def require_estimate(value: object, name: str) -> None:
    if not isinstance(value, Estimate):
        raise TypeError(
            f"{name} must be the result of ustat or a named statistic, not {type(value).__name__}"
        )


def get_axes(ax: Axes | None) -> Axes:
    """Return `ax` after validating it, or the axes of a new figure if it is None."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError("plots need matplotlib; install icudo-rs[plot]") from error
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be matplotlib Axes, not {type(ax).__name__}")
    return ax


def limit_tick_count(max_intervals: int, *axes: Axis) -> None:
    """Limit the tick intervals of each axis that has a MaxNLocator; leave other locators alone."""
    from matplotlib.ticker import MaxNLocator

    for axis in axes:
        locator = axis.get_major_locator()
        if isinstance(locator, MaxNLocator):
            locator.set_params(nbins=max_intervals)
