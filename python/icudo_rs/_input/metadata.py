"""Row labels: a pandas index, or the coordinate of an xarray array's first dimension.

Physical units and time zones, which must agree wherever values are compared.
"""

import sys
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np


def is_instance(value: object, module: str, *class_names: str) -> bool:
    """Test against a library's classes without importing the library."""
    library = sys.modules.get(module)
    return library is not None and any(
        isinstance(value, getattr(library, name, ())) for name in class_names
    )


def get_row_labels(container: Any) -> Any:
    """Return the row labels as a `pandas.Index`, or None if `container` has none."""
    if is_instance(container, "pandas", "Series", "DataFrame"):
        return container.index
    if is_instance(container, "xarray", "DataArray") and container.ndim:
        return container.indexes.get(container.dims[0])
    return None


def require_same_label_order(labels_by_name: Mapping[str, Any]) -> None:
    """Reject row-aligned arguments whose row labels, where not None, are reordered."""
    labelled = [(name, labels) for name, labels in labels_by_name.items() if labels is not None]
    for (first_name, first), (second_name, second) in combinations(labelled, 2):
        if is_reordered(first, second):
            raise ValueError(
                f"{first_name} and {second_name} have the same row labels in different orders, "
                "and rows are matched by position. To match by label, pass b.reindex(a.index), or "
                "b.reindex_like(a) in xarray; to match by position, pass b.to_numpy()"
            )


def is_reordered(first: Any, second: Any) -> bool:
    """Return whether two `pandas.Index` objects hold the same labels in different orders."""
    if len(first) != len(second) or first.nlevels != second.nlevels or first.equals(second):
        return False
    # Hashing every label is slow, and the range distinguishes most integer indexes.
    are_integers = all(
        isinstance(index.dtype, np.dtype) and index.dtype.kind in "iu" for index in (first, second)
    )
    if are_integers and (first.min(), first.max()) != (second.min(), second.max()):
        return False
    try:
        if first.is_monotonic_increasing and second.is_monotonic_increasing:
            return False
        dtype = None if first.dtype == second.dtype else object
        pooled = np.concatenate([first.to_numpy(dtype), second.to_numpy(dtype)])
        codes, _ = sys.modules["pandas"].factorize(pooled, use_na_sentinel=False)
    except TypeError:  # Unhashable labels match nothing.
        return False
    first_codes, second_codes = np.split(codes, 2)
    have_same_labels = np.array_equal(np.bincount(first_codes), np.bincount(second_codes))
    return have_same_labels and not np.array_equal(first_codes, second_codes)


# One entry per column, or one for all columns. None, like the empty tuple, matches any unit.
type ColumnUnits = tuple[object, ...]

# Times with a zone are read as UTC, so all zones are comparable.
TIMEZONE_AWARE, TIMEZONE_NAIVE = "times with a time zone", "times without a time zone"


def get_timezone_units(timezone: object) -> ColumnUnits:
    return (TIMEZONE_NAIVE if timezone is None else TIMEZONE_AWARE,)


def is_quantity(value: object) -> bool:
    return (
        is_instance(value, "astropy.units", "Quantity")
        or is_instance(value, "astropy.table", "Column")
        or is_instance(value, "pint", "Quantity")
    )


def split_quantity(quantity: Any) -> tuple[Any, object]:
    """Return the magnitudes, with their mask, and the unit of an astropy or pint object."""
    if isinstance(quantity, np.ndarray):
        return quantity.value, quantity.unit  # type: ignore[attr-defined]
    # pint raises when it compares the units of two registries.
    return quantity.magnitude, format(quantity.units, "D")


def require_same_units(units_by_name: Mapping[str, ColumnUnits]) -> None:
    """Reject arguments whose corresponding columns have different units."""
    known = [(name, units) for name, units in units_by_name.items() if units]
    for (first_name, first), (second_name, second) in combinations(known, 2):
        column_count = max(len(first), len(second))
        expanded = (units * column_count if len(units) == 1 else units for units in (first, second))
        for index, (a, b) in enumerate(zip(*expanded, strict=False)):
            if a is None or b is None or a == b:
                continue
            location = f" in column {index}" if column_count > 1 else ""
            hint = "convert one with .to(unit), or pass np.asarray(values) to ignore the units"
            if {str(a), str(b)} == {TIMEZONE_AWARE, TIMEZONE_NAIVE}:
                hint = "give both a time zone, as with .dt.tz_localize('UTC')"
            raise ValueError(
                f"{first_name} and {second_name} have different units{location}: {str(a)!r} and "
                f"{str(b)!r}; {hint}"
            )
