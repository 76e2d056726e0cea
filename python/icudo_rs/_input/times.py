"""Order-preserving conversion of dates, durations and times of day to integer ticks."""

import datetime
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from icudo_rs._base.types import Array, Indices

# NumPy silently overflows on longer durations.
_MAX_DURATION = datetime.timedelta(microseconds=2**63 - 1)
_TICKS_PER_DAY = {"h": 24, "m": 1440} | {
    unit: 86400 * 1000**power
    for power, unit in enumerate(["s", "ms", "us", "ns", "ps", "fs", "as"])
}


def cast_to_common_unit(arrays: Sequence[Array], names: Sequence[str]) -> list[Array]:
    """Cast arrays of dates, or of durations, to the finest of their time units."""
    try:
        unit = np.result_type(*{array.dtype for array in arrays})
    except TypeError, OverflowError:
        raise TypeError(
            f"the time units of {' and '.join(dict.fromkeys(names))} have no common measure; "
            "give all one unit with astype"
        ) from None
    return [_cast_exactly(array, unit, name) for array, name in zip(arrays, names, strict=True)]


def _cast_exactly(times: Array, dtype: np.dtype[Any], name: str) -> Array:
    # NumPy raises on overflow, except from years or months, where only a round trip shows it.
    with suppress(OverflowError):
        converted = times.astype(dtype, copy=False)
        if converted is times or np.array_equal(
            converted.astype(times.dtype), times, equal_nan=True
        ):
            return converted
    raise ValueError(f"{name} is out of range for {dtype}; use one coarser time unit")


def read_dates(entries: list[Any], name: str) -> Array:
    """Convert objects that are all dates, or all durations, to datetime64 or timedelta64."""
    _require_consistent_timezones(entries, name)
    dates = [_convert_time_scalar(entry, name) for entry in entries]
    if len(units := {date.dtype for date in dates}) > 1:
        by_unit = [np.array([date for date in dates if date.dtype == unit]) for unit in units]
        cast_to_common_unit(by_unit, [name] * len(units))
    return np.array(dates)


def _convert_time_scalar(entry: Any, name: str) -> Any:
    if hasattr(entry, "to_numpy"):
        return entry.to_numpy()
    if isinstance(entry, datetime.timedelta) and abs(entry) > _MAX_DURATION:
        raise ValueError(f"{name} holds a duration too long for NumPy; pass total_seconds()")
    if isinstance(entry, datetime.timedelta | np.timedelta64):
        return np.timedelta64(entry)
    if getattr(entry, "tzinfo", None) is not None:
        return np.datetime64(entry.replace(tzinfo=None)) - np.timedelta64(entry.utcoffset())
    return np.datetime64(entry)


def to_nanoseconds_of_day(times: list[datetime.time], name: str) -> Indices:
    """Return each time in nanoseconds since midnight, in UTC if it has a time zone."""
    _require_consistent_timezones(times, name)
    microseconds = (
        ((time.hour * 60 + time.minute) * 60 + time.second) * 10**6
        + time.microsecond
        - (time.utcoffset() or datetime.timedelta()) // datetime.timedelta.resolution
        for time in times
    )
    return np.fromiter(microseconds, np.int64, len(times)) * 1000


def _require_consistent_timezones(entries: list[Any], name: str) -> None:
    if len({getattr(entry, "tzinfo", None) is None for entry in entries}) > 1:
        raise ValueError(f"{name} mixes times with and without a time zone; give all a zone")


def convert_to_ticks(times: Array, name: str) -> tuple[Indices, float, str]:
    """Return `times` as ticks, the ticks per unit, and the unit's name: "day" where possible."""
    unit, step = np.datetime_data(times.dtype)
    if unit == "generic":
        raise TypeError(f"{name} has no time unit; give it one, as in astype('timedelta64[s]')")
    if unit in ("Y", "M") and times.dtype.kind == "m":
        return times.view(np.int64), 1 / step, "year" if unit == "Y" else "month"
    if unit in ("Y", "M", "W", "D"):
        days = cast_to_common_unit([times, np.empty(0, f"{times.dtype.kind}8[D]")], [name] * 2)[0]
        return days.view(np.int64), 1.0, "day"
    ticks, per_day = times.view(np.int64), _TICKS_PER_DAY[unit]
    # Whole days give the same bits at any resolution.
    if step == 1 and per_day < 2**63 and not (ticks % per_day).any():
        return ticks // per_day, 1.0, "day"
    return ticks, per_day / step, "day"
