"""Warnings that are attributed to the first caller outside the package.

Validation of scalar options, and the library's limits.
"""

import math
import numbers
import os
import warnings
from collections.abc import Collection
from typing import Any, TypeGuard

import numpy as np

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    warnings.warn(message, category, stacklevel=2, skip_file_prefixes=(_PACKAGE,))


MAX_ORDER = 32
MAX_COLUMNS = 2**20
MAX_SAMPLE_ENTRIES = 2**36
MAX_TUPLES = 2**50
MAX_ARRAY_ENTRIES = 2**30
MAX_WORKERS = 1024


def _is_number(value: object) -> TypeGuard[Any]:
    # Scalars of a dtype from outside NumPy, such as bfloat16, do not register as Real.
    if isinstance(value, np.generic) and value.dtype.isbuiltin == 2:
        return np.can_cast(value.dtype, np.float64)
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)


def parse_integer(value: object, name: str, low: int = 1, high: int = MAX_TUPLES) -> int:
    """Return `value` as an int in [low, high]. Accept floats such as 1e6, but not booleans."""
    if type(value) is int and low <= value <= high:
        return value
    if not _is_number(value):
        raise TypeError(f"{name} must be a whole number, not {type(value).__name__}")
    if not isinstance(value, numbers.Integral) and not parse_real(value, name).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value}")
    result = int(value) if isinstance(value, numbers.Integral) else int(float(value))
    if not low <= result <= high:
        raise ValueError(f"{name} must be between {low} and {high:,}, not {result}")
    return result


def parse_real(
    value: object,
    name: str,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    above: bool = False,
) -> float:
    """Return `value` as a finite float in [low, high], or in (low, high] if `above`."""
    if type(value) is float and low < value < high:
        return value
    if not _is_number(value):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, not {number}")
    if number < low or (above and number == low):
        raise ValueError(f"{name} must be {'above' if above else 'at least'} {low:g}, not {value}")
    if number > high:
        raise ValueError(f"{name} must be at most {high:g}, not {value}")
    return number


def parse_flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def parse_choice(value: object, name: str, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")
    return value


def parse_orders(value: object, name: str = "order") -> tuple[int, ...]:
    """Return a kernel order, an integer or a sequence of them, as one integer per sample."""
    is_array = isinstance(value, np.ndarray) and value.ndim > 0
    entries: Any = value if is_array or isinstance(value, tuple | list) else [value]
    result = tuple(parse_integer(entry, name, 1, MAX_ORDER) for entry in entries)
    if not 1 <= sum(result) <= MAX_ORDER:
        raise ValueError(f"{name} must add up to between 1 and {MAX_ORDER}, not {sum(result)}")
    return result


def make_generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be None, a non-negative integer or a numpy Generator, not {rng!r}"
        ) from None


def draw_seed(rng: np.random.Generator) -> int:
    """Return a seed for the core's random streams."""
    return int(rng.integers(2**63))


def draw_seeds(rng: np.random.Generator, count: int) -> list[int]:
    return list(rng.integers(2**63, size=count).tolist())
