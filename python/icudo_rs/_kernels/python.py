"""Error hints for a kernel that accesses data frame columns by name.

Kernels written in Python, vectorized or per tuple.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress, islice
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._designs.ordering import PermutedSample
from icudo_rs._input.numeric import cast_to_float64, is_extension_dtype, to_float64
from icudo_rs._kernels.definition import (
    BoundKernel,
    KernelDefinition,
    choose_chunk_size,
    repeat_by_slot,
)

_MAX_NAMES_SHOWN = 6
_FRAME_MEMBERS = {"loc", "iloc", "at", "iat", "columns", "values", "to_numpy"}


class NamedColumns(NamedTuple):
    """The column names of a sample, or of one array of a `Sample`."""

    sample: str
    names: tuple[Hashable, ...]
    # The expression for the array in terms of the kernel's argument: "a" or "a[i]".
    table: str

    def format_hint(self, vectorized: bool) -> str:
        """Return a hint that gives the positional index of each column name."""
        rows = ":, " if vectorized else ""
        shown = enumerate(self.names[:_MAX_NAMES_SHOWN])
        examples = ", ".join(f"{name!r} is {self.table}[{rows}{index}]" for index, name in shown)
        suffix = ", and so on" if len(self.names) > _MAX_NAMES_SHOWN else ""
        return (
            f"A kernel gets the rows of {self.sample} as NumPy arrays, which have no column names. "
            f"Index an argument a by position: {examples}{suffix}"
        )


def list_named_columns(samples: Sequence[PermutedSample]) -> list[NamedColumns]:
    """Return the column names of each input array that came from a data frame."""
    return [
        NamedColumns(layout.name, layout.column_names, f"a[{index}]" if rows.is_tuple else "a")
        for rows in (sample.rows for sample in samples)
        for index, layout in enumerate(rows.layouts)
        if layout.column_names
    ]


def make_column_name_error(
    error: Exception, frames: Sequence[NamedColumns], vectorized: bool
) -> Exception | None:
    """Return an error of the same type with a hint, if a column name may have caused `error`."""
    if type(error) is IndexError and str(error).startswith("only integers"):
        cause = "the kernel indexed an array by a column name, or something else that is no integer"
    elif type(error) is AttributeError and isinstance(error.obj, np.ndarray):
        frames = [frame for frame in frames if error.name in {*frame.names, *_FRAME_MEMBERS}]
        cause = f"the kernel asked an array for .{error.name}"
    else:
        return None
    # Give one hint for samples with identical columns.
    distinct = {frame[1:]: frame for frame in reversed(frames)}.values()
    hints = [frame.format_hint(vectorized) for frame in reversed(distinct)]
    return type(error)(". ".join([cause, *hints])) if hints else None


# Large enough to amortize the call overhead, while a few temporaries still fit the L2 cache.
MAX_BATCH_SIZE = 8192
MAX_BATCH_ENTRIES = 2**19
# Small, so that an executor can distribute even a few hundred slow calls.
PER_TUPLE_BATCH_SIZE = 32
# The core copies gathered rows twice, so NumPy is faster for wider rows.
MAX_GATHERED_COLUMNS = 16

SAMPLE_HINT = (
    "A Sample arrives as a tuple of its parts, even if it has only one: each argument a is a tuple "
    "of parts, and the first part is a[0]."
)
SAMPLE_BATCH_HINT = (
    "Each part is a NumPy batch of rows, so a column of the first is a[0][:, 0]. For a function of "
    "one tuple of rows, use Kernel(..., vectorized=False)."
)
BATCH_HINT = (
    "This kernel is given a NumPy batch of rows at a time, so a column is a[:, 0]. For a function "
    "of one tuple, use Kernel(..., vectorized=False)."
)


def _reshape_like(array: Array, flat: Floats) -> Floats:
    return flat if array.ndim == 1 else flat.reshape(-1, *array.shape[1:])


def make_stop_iteration_error(function: object) -> RuntimeError:
    """Return an error to replace a kernel's StopIteration, which would end an enclosing loop."""
    while isinstance(function, partial):
        function = function.func
    name = getattr(function, "__qualname__", type(function).__qualname__)
    return RuntimeError(
        f"the kernel {name} raised StopIteration; look for a next() on an iterator that is empty "
        "or used up, and give it a default, as in next(items, 0)"
    )


@dataclass(eq=False, repr=False)
class PythonKernel(KernelDefinition):
    function: Callable[..., Any]
    vectorized: bool = True
    # Whether numbers arrive as float64, or in their own dtype.
    converts: bool = True
    native: ClassVar[bool] = False

    def bind(self, samples: Sequence[PermutedSample]) -> BoundKernel:
        return BoundPython(self, samples)

    def __getstate__(self) -> dict[str, Any]:
        # Dask's own serializer fails on a deferred annotation that cannot be evaluated.
        from icudo_rs._base.serialization import SerializedPayload

        return {**vars(self), "function": SerializedPayload(self.function)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, function=state["function"].open())


class BoundPython(BoundKernel):
    def __init__(self, kernel: PythonKernel, samples: Sequence[PermutedSample]) -> None:
        self._function = kernel.function
        self._vectorized = vectorized = kernel.vectorized
        self._converts = kernel.converts
        inputs = [
            (
                tuple(self._convert_wide_dtype(array, s.rows.name) for array in s.arrays),
                s.rows.is_tuple,
            )
            for s in samples
        ]
        self._slots = repeat_by_slot(inputs, kernel.orders)
        self._has_tuple_arguments = any(sample.rows.is_tuple for sample in samples)
        self._named_columns = list_named_columns(samples)
        width = sum(array[:1].size for arrays, _ in self._slots for array in arrays)
        max_size = (
            min(MAX_BATCH_SIZE, MAX_BATCH_ENTRIES // max(width, 1))
            if vectorized
            else PER_TUPLE_BATCH_SIZE
        )
        self.chunk_size = choose_chunk_size(kernel.cost, max_size)

    def _convert_wide_dtype(self, array: Array, name: str) -> Array:
        # Narrow dtypes convert exactly, batch by batch. 64-bit dtypes are validated here, once.
        is_wide = array.dtype.kind in "iuf" and array.dtype.itemsize >= 8
        return to_float64(array, name) if self._converts and is_wide else array

    def _can_gather_in_core(self, array: Array) -> bool:
        is_float = array.dtype == np.float64 or (self._converts and array.dtype == np.float32)
        return is_float and array.flags.aligned and array.size <= MAX_GATHERED_COLUMNS * len(array)

    def build_source(self, advance: Callable[[int], None]) -> Any:
        arrays = [
            (slot, array)
            for slot, (slot_arrays, _) in enumerate(self._slots)
            for array in slot_arrays
        ]
        in_core = [self._can_gather_in_core(array) for _, array in arrays]
        is_flat = all(in_core) and all(array.ndim == 1 for _, array in arrays)

        def assemble_batches(gathered: list[Floats], rows: Indices) -> list[Array]:
            flat = iter(gathered)
            return [
                _reshape_like(array, next(flat)) if is_gathered else self._gather(array, rows[slot])
                for (slot, array), is_gathered in zip(arrays, in_core, strict=True)
            ]

        def evaluate_batch(count: int, gathered: list[Floats], rows: Indices) -> Floats:
            values = self._evaluate(
                gathered if is_flat else assemble_batches(gathered, rows), count
            )
            advance(count)
            return values

        tables = [
            (slot, array.reshape(len(array), -1)) for slot, array in compress(arrays, in_core)
        ]
        return SimpleNamespace(
            callback=evaluate_batch, gathered=tables, needs_rows=not all(in_core)
        )

    def _gather(self, array: Array, rows: Indices) -> Array:
        # Samplers keep rows in range, and "clip" skips the slower check.
        batch = array.take(rows, axis=0, mode="clip")
        if self._converts and batch.dtype.kind in "biuf":
            return batch.astype(np.float64, copy=False)
        return batch

    def _evaluate(self, batches: list[Array], count: int) -> Floats:
        """Return the values of `count` tuples, flattened from shape (outputs, count)."""
        result = self._call(batches)
        is_scalar_float64 = (
            type(result) is np.ndarray and result.dtype == np.float64 and self.shape == ()
        )
        if is_scalar_float64 and result.shape == (count,) and result.flags.carray:
            return result  # type: ignore[no-any-return]
        if self.shape is None and getattr(result, "shape", ()) == (count, count):
            self._require_fixed_width(batches, count)
        values = self._validate_result(result, count)
        return values.T.astype(np.float64, order="C", copy=not values.flags.aligned).ravel()

    def _group_by_slot(self, batches: list[Array]) -> list[Any]:
        """Return one kernel argument per slot: a batch, or a tuple of batches for a `Sample`."""
        if not self._has_tuple_arguments:
            return batches
        remaining = iter(batches)
        return [
            tuple(islice(remaining, len(slot_arrays))) if is_tuple else next(remaining)
            for slot_arrays, is_tuple in self._slots
        ]

    def _call(self, batches: list[Array]) -> Any:
        """Call the kernel on `batches`, and add usage hints to errors from its first call."""
        slots = self._group_by_slot(batches)
        try:
            if self._vectorized:
                return self._function(*slots)
            rows = [zip(*slot, strict=True) if isinstance(slot, tuple) else slot for slot in slots]
            return [self._function(*arguments) for arguments in zip(*rows, strict=True)]
        except (AttributeError, IndexError, TypeError, ValueError) as error:
            if self.shape is None and (
                hinted := make_column_name_error(error, self._named_columns, self._vectorized)
            ):
                raise hinted from error
            if self.shape is None and self._has_tuple_arguments:
                error.add_note(SAMPLE_HINT)
            if self.shape is None and self._vectorized:
                error.add_note(SAMPLE_BATCH_HINT if self._has_tuple_arguments else BATCH_HINT)
            raise
        except StopIteration as error:
            raise make_stop_iteration_error(self._function) from error

    def _make_shape_error(self, actual: str, hint: str) -> ValueError:
        """Return the error for a bad result shape, which misreading a `Sample` can also cause."""
        separator = (
            f". {SAMPLE_HINT} If the kernel allows for that, "
            if self._has_tuple_arguments
            else "; "
        )
        return ValueError(f"kernel returned {actual}{separator}{hint}")

    def _require_fixed_width(self, batches: list[Array], batch_size: int) -> None:
        """Reject a square result unless a single tuple also gives `batch_size` outputs."""
        first = [array[:1] for array in batches]
        if batch_size > 1 and np.shape(self._call(first)) != (1, batch_size):
            raise self._make_shape_error(
                f"shape ({batch_size}, {batch_size}), as if it paired every row of a batch with "
                "every other",
                "return one value for each tuple: write (a * b).sum(axis=1) for a @ b.T, and do "
                "not mix samples of shapes (n,) and (n, 1)",
            )

    def _validate_result(self, result: Any, batch_size: int) -> Array:
        """Return `result` as a real array of shape (batch_size,) or (batch_size, k)."""
        if hasattr(result, "mask") and isinstance(result, np.ma.MaskedArray):
            return self._validate_result(
                np.ma.filled(result.astype(np.float64), np.nan), batch_size
            )
        if isinstance(result, tuple):
            raise self._make_shape_error(
                "a tuple",
                "return several statistics as an array of shape (batch, k), such as "
                "np.column_stack(values)",
            )
        try:
            values = np.asarray(result)
        except ValueError:
            raise self._make_shape_error(
                "values of unequal shapes", "return the same number for every tuple"
            ) from None
        if is_extension_dtype(values.dtype):
            values = cast_to_float64(values)
        if values.dtype == object and all(
            hasattr(value, "__float__") and not isinstance(value, str) for value in values.flat
        ):
            values = values.astype(np.float64)
        if values.dtype.kind not in "biuf":
            actual = type(values.flat[0]).__name__ if values.size else values.dtype
            raise TypeError(f"kernel returned {actual}; return booleans, integers or real floats")
        if not 1 <= values.ndim <= 2 or len(values) != batch_size or values.size == 0:
            if not self._vectorized:
                raise self._make_shape_error(
                    f"shape {values.shape[1:]} for one tuple",
                    "return a number or a flat sequence of numbers",
                )
            raise self._make_shape_error(
                f"shape {values.shape} for a batch of {batch_size} tuples",
                f"return shape ({batch_size},) or ({batch_size}, k), or use "
                "Kernel(..., vectorized=False) for a function of one tuple",
            )
        if self.shape is None:
            self.shape = values.shape[1:]
        if values.shape[1:] != self.shape:
            raise self._make_shape_error(
                f"values of shape {self.shape} per tuple, then {values.shape[1:]}",
                "return the same number of values for every tuple, and do not pair a batch's rows "
                "with each other, as a @ b.T does",
            )
        return values
