"""The public `Sample` class, which groups row-aligned arrays."""

import sys
from collections.abc import Sized

import numpy as np

from icudo_rs._base.pickles import set_public_module


def is_dask_collection(value: object) -> bool:
    if type(value) is np.ndarray:
        return False
    check = getattr(sys.modules.get("dask"), "is_dask_collection", None)
    return check is not None and not isinstance(value, type) and bool(check(value))


@set_public_module("icudo_rs")
class Sample:
    """Row-aligned parts that make up one sample.

    A custom kernel gets a tuple of parts for each of its arguments. Rows are aligned by position,
    never by a data frame's index.

    Parameters
    ----------
    *parts : array_like
        Arrays with the same number of rows. They may hold text, objects or sequences of unequal
        length if the kernel can use them.
    by : array_like, optional
        Numeric features, of shape (n,) or (n, p), on which similar rows are grouped. The kernel
        never sees them. By default the numeric parts serve; if there are none, the rows are
        sampled in a balanced random order.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> ic.Sample(["ACGT", "ACG", "TT"], by=[4, 3, 2])
    Sample(list of 3 rows, by=list of 3 rows)
    """

    __slots__ = ("by", "parts")

    def __init__(self, *parts: object, by: object = None) -> None:
        if not parts:
            raise TypeError("Sample needs at least one part, as in Sample(x, y)")
        named = {f"part {index}": part for index, part in enumerate(parts)} | {"by": by}
        if any(isinstance(part, Sample) for part in named.values()):
            raise TypeError("a Sample cannot hold a Sample; list all the parts in one")
        lengths = {name: get_known_length(part) for name, part in named.items()}
        require_equal_lengths({name: n for name, n in lengths.items() if n is not None})
        self.parts = parts
        self.by = by

    def __repr__(self) -> str:
        by = [] if self.by is None else [f"by={_describe_part(self.by)}"]
        return f"Sample({', '.join([*map(_describe_part, self.parts), *by])})"


def get_known_length(part: object) -> int | None:
    """Return the row count of `part`, or None if it is unsized, a string or lazy."""
    if not isinstance(part, Sized) or isinstance(part, str | bytes) or is_dask_collection(part):
        return None
    try:
        return len(part)
    except TypeError, OverflowError:
        return None


def _describe_part(part: object) -> str:
    length = get_known_length(part)
    return type(part).__name__ + ("" if length is None else f" of {length:,} rows")


def require_equal_lengths(lengths: dict[str, int]) -> None:
    if len(set(lengths.values())) > 1:
        summary = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise ValueError(
            f"row-aligned data must have the same length, but {summary} rows; rows belong on the "
            "first axis, and must be filtered in all alike, as nan_policy='omit' does"
        )
