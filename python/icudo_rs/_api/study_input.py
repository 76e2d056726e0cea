"""Validation of a `Study`'s input: the features of its items, and the kernel values."""

from collections.abc import Mapping, Set, Sized
from dataclasses import replace
from typing import Any

import numpy as np

from icudo_rs._base.types import Array, Floats
from icudo_rs._input.containers import read_input
from icudo_rs._input.metadata import get_row_labels, require_same_label_order
from icudo_rs._input.numeric import is_date, is_real, make_non_numeric_error
from icudo_rs._input.read import read_samples
from icudo_rs._input.rows import Rows
from icudo_rs._input.sample import Sample, is_dask_collection, require_equal_lengths

_RETRY_HINT = "Nothing was recorded, and ask returns the same tuples again"


def read_items(items: Any, by: Any, sample_index: int) -> Rows:
    """Return a sample whose features are `by`, or else the `items` if they are numeric.

    Other items give a sample that has only a length.
    """
    name, parts = f"samples[{sample_index}]", [items]
    if isinstance(items, Sample):
        if by is not None and items.by is not None:
            raise ValueError(f"by is given twice for {name}; leave out one of them")
        parts, by = list(items.parts), items.by if by is None else by
    placeholder = Rows(name, (np.empty((_count_items(parts[0], name), 0)),))
    aligned = {f"part {index} of {name}": part for index, part in enumerate(parts)} | {"by": by}
    require_same_label_order({key: get_row_labels(value) for key, value in aligned.items()})
    if by is not None:
        features = _read_features(by)
        require_equal_lengths({name: len(placeholder), "by": len(features)})
        return replace(placeholder, by=features)
    # Reading another kind of sequence could load every item, which may be a file.
    if all(isinstance(part, list | tuple | range) or hasattr(part, "__array__") for part in parts):
        try:
            rows = read_samples([Sample(*parts)], "raise", [name])[0]
        except TypeError, ValueError:
            pass  # Items need not be numeric: only the user's kernel reads them.
        else:
            if rows.count_features() and len(rows) == len(placeholder):
                return rows
    return Rows(name, (np.empty(len(placeholder), object),))


def _count_items(items: Any, name: str) -> int:
    is_unsupported = isinstance(items, str | bytes | Mapping | Set) or is_dask_collection(items)
    if is_unsupported or not isinstance(items, Sized) or getattr(items, "shape", None) == ():
        raise TypeError(
            f"{name} must be a sequence of items, not {type(items).__name__}; pass a list or an "
            "array, or range(n) for n items that are kept elsewhere"
        )
    return len(items)


def _read_features(by: Any) -> Array:
    array = read_input(by, "by")
    features = array.values if array.categories is None else array.sort_keys
    if features is None or not (is_real(features) or is_date(features)):
        raise make_non_numeric_error(array.values, "by")
    if (row := _find_first_nonfinite_row(features, array.missing)) is not None:
        description = "an infinite" if np.isinf(features[row]).any() else "a missing"
        raise ValueError(
            f"by has {description} value in row {row}; fill it in, with the median if nothing "
            "better is known, or leave that item out"
        )
    return features


def _find_first_nonfinite_row(table: Array, missing: Array | None) -> int | None:
    masks = [~np.isfinite(table), *([] if missing is None else [missing])]
    rows = np.flatnonzero(np.any([m.reshape(len(table), -1).any(axis=1) for m in masks], axis=0))
    return int(rows[0]) if len(rows) else None


def read_values(values: Any, pending_count: int, shape: tuple[int, ...] | None) -> Floats:
    """Validate and copy `values`, one row per pending tuple. `shape` is that of earlier rows."""
    if np.isscalar(values) or getattr(values, "shape", None) == ():
        values = [np.asarray(values).item()]
    if isinstance(values, Sized) and len(values) != pending_count:
        raise ValueError(
            f"values has {len(values):,} entries, but {pending_count:,} tuples are pending; give "
            "one number, or one row of k, for each tuple of the last ask, in its order. "
            f"{_RETRY_HINT}"
        )
    array = read_input(values, "values")
    if not is_real(array.values):
        raise TypeError(f"values must be booleans or real numbers; convert them. {_RETRY_HINT}")
    with np.errstate(over="ignore"):
        table = np.array(array.values, np.float64)
    if (row := _find_first_nonfinite_row(table, array.missing)) is not None:
        raise ValueError(
            f"values[{row}] is missing or not finite; evaluate that tuple again, since leaving it "
            f"out would bias the estimate. {_RETRY_HINT}"
        )
    if shape is not None and table[0].size != np.prod(shape):
        raise ValueError(
            f"values has {table[0].size} number(s) for each tuple, but earlier ones had "
            f"{int(np.prod(shape))}; give as many as before. {_RETRY_HINT}"
        )
    return table if shape is None else table.reshape(pending_count, *shape)
