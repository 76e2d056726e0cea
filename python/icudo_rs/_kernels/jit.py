"""Compiles a snapshot of a kernel's function, and the loop around it that the core calls."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from types import FunctionType
from typing import Any

import numba
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.errors import NumbaError
from numba.core.registry import cpu_target

from icudo_rs._kernels.snapshot import FunctionRecord, Snapshot

# For each slot: the row shape of each array, and whether the arrays are passed as a tuple.
type SlotLayouts = tuple[tuple[tuple[tuple[int, ...], ...], bool], ...]

# numba unrolls nothing over a variable number of arguments, so the loop is written out.
# Its contract is `Batch` in src/kernel/compiled.rs.
LOOP_TEMPLATE = """
def batch(rows_pointer, length, start, stop, data, values_pointer):
    rows = carray(rows_pointer, ({slots}, length))
    values = carray(values_pointer, ({outputs}, length))
    {views}
    for i in range(start, stop):
        try:
            value = function({arguments})
        except Exception:
            return i + 1
        {stores}
    return stop + 1
"""
# The views' length is never read, so one compilation serves data of any size.
VIEW_LENGTH = 2**40
# The core distributes tuples among its threads, which never hold the GIL. numba's threads would
# exceed `workers`, and its default pool aborts if two threads use it. The CPython wrapper is needed
# to reproduce a kernel's exception.
_IGNORED_OPTIONS = ("parallel", "nopython", "forceobj", "looplift", "no_cpython_wrapper")


@dataclass(frozen=True)
class CompiledLoop:
    function: Any
    batch: Any
    # The shape of one tuple's value.
    shape: tuple[int, ...]

    def raise_from(self, arguments: Sequence[Any]) -> None:
        """Raise the function's exception on `arguments`, with a Python traceback if possible."""
        try:
            self.function(*arguments)
            return
        except Exception as error:
            compiled_error = error
        try:
            getattr(self.function, "py_func", self.function)(*arguments)
        except type(compiled_error):
            raise
        except Exception:
            pass  # Python raised a different exception than the compiled code.
        raise compiled_error


def get_compiled_loop(snapshot: Snapshot, layouts: SlotLayouts) -> CompiledLoop:
    """Return the compiled loop for `snapshot` and `layouts`, compiling it on a cache miss."""
    if entry := _get_cache_entry(snapshot, layouts):
        return entry[0]
    # Concurrent threads wait for the first one to compile.
    with global_compiler_lock:
        if not (entry := _get_cache_entry(snapshot, layouts)):
            entry.append(_compile_loop(snapshot, layouts))
    return entry[0]


@lru_cache(maxsize=64)
def _get_cache_entry(snapshot: Snapshot, layouts: SlotLayouts) -> list[CompiledLoop]:
    """Return the cache entry: a list that is empty until the kernel is compiled."""
    return []


def _compile_loop(snapshot: Snapshot, layouts: SlotLayouts) -> CompiledLoop:
    """Generate and compile the loop over tuples that the core calls."""
    function, shape = _compile_function(snapshot, layouts)
    views: list[str] = []
    arguments = []
    for slot, (shapes, is_tuple) in enumerate(layouts):
        names = ""
        for row_shape in shapes:
            index = len(views)
            views.append(
                f"part{index} = carray(data[{index}], {(VIEW_LENGTH, *row_shape)}, float64)"
            )
            names += f"part{index}[rows[{slot}, i]], "
        arguments.append(f"({names})" if is_tuple else names.removesuffix(", "))
    stores = [f"values[{v}, i] = value[{v}]" for v in range(shape[0])] if shape else []
    code = LOOP_TEMPLATE.format(
        slots=len(layouts),
        outputs=len(stores) or 1,
        views="; ".join(views),
        arguments=", ".join(arguments),
        stores="; ".join(stores) or "values[0, i] = value",
    )
    scope = {"carray": numba.carray, "float64": numba.float64, "function": function}
    exec(code, scope)
    pointer, size = types.CPointer, types.intp
    signature = size(pointer(size), size, size, size, pointer(types.voidptr), pointer(types.double))
    return CompiledLoop(function, numba.cfunc(signature)(scope["batch"]), shape)


def _compile_function(snapshot: Snapshot, layouts: SlotLayouts) -> tuple[Any, tuple[int, ...]]:
    """Return the function, compiled for the row types in `layouts`, and its output shape."""
    arguments = []
    for shapes, is_tuple in layouts:
        row_types = [
            types.Array(types.double, len(shape), "C", readonly=True) if shape else types.double
            for shape in shapes
        ]
        arguments.append(types.Tuple(row_types) if is_tuple else row_types[0])
    try:
        function, dispatchers = snapshot.rebuild(partial(_apply_jit, snapshot.root))
        for record, dispatcher in dispatchers.items():
            _compile_signatures(dispatcher, record.signatures)
        result = _infer_return_type(function, tuple(arguments))
    except Exception as error:  # Not all that numba raises is a NumbaError.
        raise TypeError(
            "numba cannot compile the kernel's function for these data; fix what it reports "
            "above, do not write to a row, or use Kernel(..., vectorized=False)"
        ) from error
    is_tuple_result = isinstance(result, types.BaseTuple) and len(result) > 0
    real_types = (types.Boolean, types.Integer, types.Float)
    if not all(isinstance(item, real_types) for item in (result if is_tuple_result else [result])):
        raise TypeError(f"kernel returns {result}; return a real number, or a tuple of them")
    return function, (len(result),) if is_tuple_result else ()


def _apply_jit(root: Any, function: FunctionType, record: FunctionRecord) -> Any:
    """Wrap `function` in `njit` or `vectorize`, with the options in `record`."""
    options = {
        name: value for name, value in record.options.items() if name not in _IGNORED_OPTIONS
    }
    # Without bounds checks, an out-of-range column index would read the next row.
    if options.get("boundscheck") is None:
        options["boundscheck"] = True
    if record is root:
        # Inlined, it would take the options of the loop.
        options.pop("inline", None)
    return (numba.vectorize if record.elementwise else numba.njit)(**options)(function)


def _compile_signatures(function: Any, signatures: Sequence[Any]) -> None:
    """Restrict a function to its declared signatures, with read-only arrays where it can."""
    add = getattr(function, "compile", None) or function.add
    for signature in signatures:
        try:
            add(signature.return_type(*map(_make_read_only_type, signature.args)))
        except NumbaError:
            add(signature)
    if signatures:
        function.disable_compile()


def _make_read_only_type(numba_type: Any) -> Any:
    if isinstance(numba_type, types.Tuple | types.UniTuple):
        return types.Tuple([_make_read_only_type(item) for item in numba_type])
    return numba_type.copy(readonly=True) if isinstance(numba_type, types.Array) else numba_type


def _infer_return_type(function: Any, arguments: tuple[Any, ...]) -> Any:
    """Compile `function` as a compiled caller would, with defaults, and return its result type."""
    context = cpu_target.typing_context
    context.refresh()
    resolve = partial(context.resolve_function_type, context.resolve_value_type(function))
    if not getattr(function, "_can_compile", True):
        with suppress(NumbaError):
            if declared := resolve(arguments, {}):
                return declared.return_type
        # None of its declared signatures takes float64 rows.
        function.disable_compile(False)
    result = resolve(arguments, {}).return_type
    if hasattr(function, "disable_compile"):
        function.disable_compile()
    return result
