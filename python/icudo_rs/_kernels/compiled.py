"""Kernels compiled by numba, which the core calls on its own threads."""

import importlib.util
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from icudo_rs._base.types import Floats
from icudo_rs._designs.ordering import PermutedSample
from icudo_rs._input.numeric import to_float64
from icudo_rs._input.rows import require_numeric
from icudo_rs._kernels.definition import (
    BoundKernel,
    KernelDefinition,
    choose_chunk_size,
    repeat_by_slot,
)
from icudo_rs._kernels.python import list_named_columns, make_stop_iteration_error

# These modules import numba, so they load only when a compiled kernel is used.
if TYPE_CHECKING:
    from icudo_rs._kernels.jit import CompiledLoop
    from icudo_rs._kernels.snapshot import Snapshot


def require_numba() -> None:
    if importlib.util.find_spec("numba") is None:
        raise ImportError("Kernel.compiled needs numba; install the extra: icudo-rs[numba]")


@dataclass(kw_only=True, eq=False, repr=False)
class CompiledKernel(KernelDefinition):
    snapshot: Snapshot

    @classmethod
    def from_function(cls, function: Callable[..., Any], **fields: Any) -> CompiledKernel:
        """Snapshot `function` with the current values of the globals and closures that it reads."""
        from icudo_rs._kernels.snapshot import take_snapshot

        return cls(snapshot=take_snapshot(function), **fields)

    def bind(self, samples: Sequence[PermutedSample]) -> BoundKernel:
        return BoundCompiled(self, samples)


class BoundCompiled(BoundKernel):
    def __init__(self, kernel: CompiledKernel, samples: Sequence[PermutedSample]) -> None:
        for sample in samples:
            require_numeric(sample.rows)
        inputs = [
            ([to_float64(p, s.rows.name) for p in s.arrays], s.rows.is_tuple) for s in samples
        ]
        self._snapshot = kernel.snapshot
        self._slots, self._named_columns = (
            repeat_by_slot(inputs, kernel.orders),
            list_named_columns(samples),
        )
        self.chunk_size = choose_chunk_size(kernel.cost, 512)

    def _get_compiled(self) -> CompiledLoop:
        from icudo_rs._kernels.jit import get_compiled_loop

        layouts = tuple(
            (tuple(p.shape[1:] for p in arrays), is_tuple) for arrays, is_tuple in self._slots
        )
        try:
            return get_compiled_loop(self._snapshot, layouts)
        except TypeError as error:
            for columns in self._named_columns if error.__cause__ else ():
                error.add_note(columns.format_hint(vectorized=False))
            raise

    def build_source(self, advance: Callable[[int], None]) -> Any:
        compiled = self._get_compiled()
        self.shape = compiled.shape
        return SimpleNamespace(
            address=compiled.batch.address,
            data=[array.ctypes.data for arrays, _ in self._slots for array in arrays],
            outputs=self.shape[0] if self.shape else 1,
            # Keeps the memory behind `address` and `data` alive.
            owners=(compiled, self._slots),
        )

    def reproduce_exception(self, rows: Sequence[int]) -> None:
        arguments = []
        for (arrays, is_tuple), row in zip(self._slots, rows, strict=True):
            values = [
                _copy_read_only(array[row]) if array.ndim > 1 else float(array[row])
                for array in arrays
            ]
            arguments.append(tuple(values) if is_tuple else values[0])
        compiled = self._get_compiled()
        try:
            compiled.raise_from(arguments)
        except StopIteration as error:
            raise make_stop_iteration_error(compiled.function) from error


def _copy_read_only(row: Floats) -> Floats:
    row = row.copy()
    row.flags.writeable = False
    return row
