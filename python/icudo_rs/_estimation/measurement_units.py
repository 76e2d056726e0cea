"""Rejects the subtraction of values that are measured in different units."""

from collections.abc import Sequence

import numpy as np

from icudo_rs._base.types import Floats
from icudo_rs._estimation.base_estimate import BaseEstimate
from icudo_rs._input.metadata import TIMEZONE_AWARE, TIMEZONE_NAIVE
from icudo_rs._methods.statistic import MeasurementUnit, Problem

_DATA_UNIT = "data unit"
# Settings that the data never choose.
_EXPLICIT_SETTINGS = ("statistic", "kernel", "metric")
_HINTS = {
    "statistic": "compute the same statistic in both calls",
    "kernel": "pass the same kernel to both calls",
    "metric": "pass the same metric to both calls",
    "scale": (
        "scale is fitted on each call's own rows, so transform all samples with one scaler, such "
        "as (x - reference.mean(axis=0)) / reference.std(axis=0), and pass scale='none' to both"
    ),
    "bandwidth": "pass the same bandwidth to both calls, as in bandwidth=a.parameters['bandwidth']",
    "time unit": "convert x to the same time unit in both calls",
}


def add_data_units(problem: Problem) -> Problem:
    """Record the physical units of the arguments, unless the statistic is a unitless ratio."""
    statistic, layouts = problem.statistic, problem.samples[0].layouts
    if not layouts or np.isfinite(statistic.bounds[1]):
        return problem
    data_units = [
        (_DATA_UNIT, str(unit))
        for layout, kind in zip(layouts, statistic.kinds, strict=False)
        if kind in ("points", "number", "quantity", "quantity or date")
        for unit in layout.units
        if unit is not None and str(unit) not in (TIMEZONE_AWARE, TIMEZONE_NAIVE)
    ]
    return problem.replace_statistic(measurement_unit=(*statistic.measurement_unit, *data_units))


def join_measurement_units(
    estimates: Sequence[BaseEstimate], gradient: Floats
) -> tuple[MeasurementUnit, ...]:
    """Return the unit of each output of a function whose `gradient` is inputs × outputs.

    Raises ValueError if an output rises with inputs in one unit and falls with inputs in another.
    """
    units = [unit for estimate in estimates for unit in _get_units(estimate)]
    if not any(units):
        return ()

    def merge_units(selected: Floats) -> MeasurementUnit:
        return tuple(dict.fromkeys(pair for i in np.flatnonzero(selected) for pair in units[i]))

    for slopes in gradient.T:
        added, subtracted = merge_units(slopes > 0), merge_units(slopes < 0)
        if added and subtracted:
            _require_same_unit(added, subtracted, is_formula=len(estimates) == 1)
    return tuple(merge_units(slopes != 0) for slopes in gradient.T)


def _get_units(estimate: BaseEstimate) -> tuple[MeasurementUnit, ...]:
    """Return the unit of each value, including the time unit of a slope."""
    time_unit = estimate.parameters.get("unit")
    default = (("statistic", "slope"), ("time unit", time_unit)) if time_unit else ()
    units = estimate._measurement_units or ((),) * np.size(estimate.statistic)
    return tuple(default + unit for unit in units)


def _require_same_unit(
    added: MeasurementUnit, subtracted: MeasurementUnit, is_formula: bool
) -> None:
    """Raise ValueError if the two units differ.

    A formula in `combine` may mix explicit settings, and list HSIC's x and y in any order.
    """
    first, second = ([v for name, v in unit if name == _DATA_UNIT] for unit in (added, subtracted))
    if first and second and first != second and not is_formula:
        raise ValueError(
            f"results in different units cannot be compared: their data are in {', '.join(first)} "
            f"and {', '.join(second)}; convert the data of one call with .to(unit)"
        )
    # A result with no other setting matches any.
    if len(first) == len(added) or len(second) == len(subtracted):
        return
    problems = {}
    for setting, hint in _HINTS.items():
        first, second = ([v for name, v in unit if name == setting] for unit in (added, subtracted))
        if set(first) != set(second) if is_formula else first != second:
            if is_formula and setting in _EXPLICIT_SETTINGS:
                return
            problems[setting] = f"{setting} is {', '.join(first)} and {', '.join(second)}; {hint}"
    if problems:
        details = problems.get("statistic") or ". Also, ".join(problems.values())
        raise ValueError(f"results in different units cannot be compared: their {details}")
