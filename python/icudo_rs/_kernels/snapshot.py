"""Snapshots of a function with the globals, closure cells and helpers that it reads.

numba embeds those values in machine code and never reads them again. So kernels are compiled from a
snapshot, and compiled code is reused only for an equal snapshot.
"""

import dis
import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import product
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import cloudpickle
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target
from numba.np.ufunc.dufunc import DUFunc

# numba copies arrays up to this size into the code, and reads larger ones by address.
_MAX_COPIED_BYTES = 10**6
# numba identifies the members of these modules by identity, and they do not change.
_LIBRARIES = sys.stdlib_module_names | {"numba", "numpy", "scipy"}


@dataclass(eq=False)
class FunctionRecord:
    """A function for numba to compile. Functions and modules that it reads are records too."""

    code: CodeType
    # As given to `njit`, or to `vectorize` if it is `elementwise`.
    options: dict[str, Any]
    elementwise: bool = False
    # The declared signatures, if any. The function accepts no others.
    signatures: tuple[Any, ...] = ()
    names: dict[str, Any] = field(default_factory=dict)
    cells: tuple[Any, ...] = ()
    defaults: tuple[Any, ...] = ()
    # The module, name and value of each module attribute that it may read.
    members: list[tuple[_ModuleRecord, str, Any]] = field(default_factory=list)


@dataclass(eq=False)
class _ModuleRecord:
    module: ModuleType


# Wraps a Python function in the numba decorator that its record describes.
type JitWrapper = Callable[[FunctionType, FunctionRecord], Any]


class Snapshot:
    """A function and its dependencies. Equal snapshots compile to the same code."""

    def __init__(self, root: Any, key: Hashable, serialized: bytes | None = None) -> None:
        self.root = root
        self._key = key
        self._hash = hash(key)
        self._serialized = serialized

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key

    def __reduce__(self) -> tuple[Any, tuple[bytes]]:
        # By value, since a worker's copy of the function's module may hold other values.
        return _deserialize_snapshot, (self._serialized or cloudpickle.dumps(self.root),)

    def rebuild(self, wrap: JitWrapper) -> tuple[Any, dict[FunctionRecord, Any]]:
        """Return a copy of the function that shares no compiled code or globals with another.

        Also return the copy of each function record, with callees before their callers.
        """
        copies: dict[FunctionRecord | _ModuleRecord, Any] = {}
        root = _rebuild_value(self.root, wrap, copies)
        return root, {key: copy for key, copy in copies.items() if isinstance(key, FunctionRecord)}


def _deserialize_snapshot(serialized: bytes) -> Snapshot:
    return Snapshot(pickle.loads(serialized), hashlib.sha256(serialized).digest(), serialized)


def take_snapshot(function: Callable[..., Any]) -> Snapshot:
    """Record `function` and the current values of everything that it reads."""
    builder = _SnapshotBuilder()
    if isinstance(function, FunctionType):
        root = builder.record_function(function, function, FunctionRecord(function.__code__, {}))
    else:
        root = builder.record_value(function)
    builder.record_module_members()
    return Snapshot(root, tuple(builder.cache_key))


class _SnapshotBuilder:
    """Records values, and builds a cache key that changes whenever the compiled code would."""

    def __init__(self) -> None:
        self.cache_key: list[object] = []
        self._functions: dict[int, tuple[int, FunctionRecord]] = {}
        self._modules: dict[int, _ModuleRecord] = {}

    def record_value(self, value: Any) -> Any:
        """Append `value` to the cache key, and return its record, a copy, or the value itself."""
        append_key = self.cache_key.append
        append_key(type(value))
        if id(value) in self._functions:
            index, record = self._functions[id(value)]
            append_key(index)
            return record
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            append_key((value.dtype, value.shape, value.strides))
            if value.nbytes > _MAX_COPIED_BYTES:
                append_key((id(value), value.__array_interface__["data"]))
                return value
            append_key(value.tobytes())
            return value.copy("A")
        if type(value) in (float, complex):
            append_key(repr(value))  # Unlike ==, this tells the zeros apart and matches NaN.
        elif type(value) in (int, bool, str, bytes):
            append_key(value)
        elif isinstance(value, tuple):
            append_key(len(value))
            return _make_tuple_like(value, [self.record_value(item) for item in value])
        elif isinstance(value, ModuleType) and _is_user_module(value.__name__):
            append_key(id(value))
            return self._modules.setdefault(id(value), _ModuleRecord(value))
        elif unwrapped := _unwrap_jitted(value):
            return self.record_function(value, *unwrapped)
        else:
            # The snapshot keeps the value alive, so its id cannot be reused.
            append_key(id(value))
        return value

    def record_function(
        self, value: object, py_func: FunctionType, record: FunctionRecord
    ) -> FunctionRecord:
        """Fill and return `record` with the globals, closure cells and defaults of `py_func`."""
        self._functions[id(value)] = len(self._functions), record
        self.cache_key.append((record.code, repr(record.options), record.signatures))
        names, _ = _list_referenced_names(record.code)
        present = tuple([name for name in names if name in py_func.__globals__])
        self.cache_key.append(present)
        record.names = {name: self.record_value(py_func.__globals__[name]) for name in present}
        record.cells = tuple(
            [self.record_value(_get_cell_contents(cell)) for cell in py_func.__closure__ or ()]
        )
        defaults = py_func.__defaults__ or ()
        if py_func.__kwdefaults__:
            record.code, defaults = _make_parameters_positional(py_func)
        record.defaults = self.record_value(defaults)
        return record

    def record_module_members(self) -> None:
        """Look up each function's attribute names in every module: it may be passed any of them.

        A member may add further modules and functions, so this repeats until none is new.
        """
        visited: set[tuple[_ModuleRecord, int]] = set()
        while len(visited) < len(self._modules) * len(self._functions):
            for record, (index, function) in product(
                self._modules.values(), self._functions.values()
            ):
                if (record, index) not in visited:
                    visited.add((record, index))
                    self._record_members(record, function)

    def _record_members(self, record: _ModuleRecord, function: FunctionRecord) -> None:
        """Record the attributes of the module `record` whose names `function` uses."""
        for name in _list_referenced_names(function.code)[1]:
            try:
                member = getattr(record.module, name)
            except Exception:  # A module's own `__getattr__` may raise anything.
                continue
            self.cache_key.append((id(record.module), name))
            function.members.append((record, name, self.record_value(member)))


def _is_user_module(module: str | None) -> bool:
    return module == "__main__" or (module or "").partition(".")[0] not in _LIBRARIES


def _get_cell_contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        raise NameError(
            "the kernel's function reads a variable of an enclosing function that has no value "
            "yet; assign it before the call"
        ) from None


def _make_parameters_positional(py_func: FunctionType) -> tuple[CodeType, tuple[Any, ...]]:
    """Return code and defaults without keyword-only parameters, whose defaults numba ignores."""
    code = py_func.__code__
    defaults = py_func.__defaults__ or ()
    keyword_defaults = py_func.__kwdefaults__ or {}
    count = code.co_argcount + code.co_kwonlyargcount
    keywords = code.co_varnames[code.co_argcount : count]
    if code.co_flags & inspect.CO_VARARGS or keyword_defaults.keys() != set(keywords):
        return code, defaults
    code = code.replace(co_argcount=count, co_kwonlyargcount=0)
    return code, (*defaults, *(keyword_defaults[name] for name in keywords))


def _make_tuple_like(template: tuple[Any, ...], items: list[Any]) -> tuple[Any, ...]:
    return getattr(type(template), "_make", tuple)(items)


def _unwrap_jitted(value: Any) -> tuple[FunctionType, FunctionRecord] | None:
    """Return the Python function and record behind `njit`, `vectorize` or `register_jitable`."""
    if isinstance(value, CPUDispatcher):
        options = {**value.targetoptions, "locals": value.locals}
        options["pipeline_class"] = value._compiler.pipeline_class
        signatures = () if value._can_compile else tuple(value.nopython_signatures)
        return value.py_func, FunctionRecord(value.py_func.__code__, options, False, signatures)
    if isinstance(value, DUFunc):
        inner = value._dispatcher
        options = {**inner.targetoptions, "identity": value.identity}
        signatures = tuple(inner.overloads) if value._frozen else ()
        return inner.py_func, FunctionRecord(inner.py_func.__code__, options, True, signatures)
    if isinstance(value, FunctionType) and _is_user_module(value.__module__):
        for template in _get_typing_templates(value):
            overload = getattr(template, "_overload_func", None)
            if getattr(overload, "__qualname__", "").startswith("register_jitable."):
                return value, FunctionRecord(value.__code__, dict(template._jit_options))
    return None


def _get_typing_templates(function: FunctionType) -> Any:
    """Return the implementations registered with numba for a Python function."""
    context = cpu_target.typing_context
    for _ in range(2):
        with suppress(ValueError, AttributeError):
            return context.resolve_value_type(function).templates
        with global_compiler_lock:
            context.refresh()
    return ()


@lru_cache(maxsize=1024)
def _list_referenced_names(code: CodeType) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the global names and attribute names that `code` and its nested functions read."""
    instructions = list(_iter_instructions(code))
    names, attributes = (
        tuple(
            dict.fromkeys(
                instruction.argval
                for instruction in instructions
                if instruction.opname == operation
            )
        )
        for operation in ("LOAD_GLOBAL", "LOAD_ATTR")
    )
    # A string constant may reach `getattr`, here or in a helper.
    constants = [
        instruction.argval for instruction in instructions if instruction.opname == "LOAD_CONST"
    ]
    return names, (*attributes, *(constant for constant in constants if isinstance(constant, str)))


def _iter_instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _iter_instructions(constant)


def _rebuild_value(
    value: Any, wrap: JitWrapper, copies: dict[FunctionRecord | _ModuleRecord, Any]
) -> Any:
    """Replace the records in `value` by new functions and modules, memoized in `copies`."""
    rebuild = partial(_rebuild_value, wrap=wrap, copies=copies)
    if isinstance(value, tuple):
        return _make_tuple_like(value, list(map(rebuild, value)))
    if isinstance(value, _ModuleRecord):
        if value not in copies:
            module = copies[value] = ModuleType(value.module.__name__)
            vars(module)["__getattr__"] = partial(getattr, value.module)
        return copies[value]
    if not isinstance(value, FunctionRecord):
        return value
    if value not in copies:
        cells = tuple(CellType() for _ in value.cells)
        py_func = FunctionType(value.code, {}, closure=cells)
        py_func.__defaults__ = rebuild(value.defaults) or None
        # Register the function before rebuilding its globals, which may refer to it.
        copies[value] = wrap(py_func, value)
        py_func.__globals__.update({name: rebuild(item) for name, item in value.names.items()})
        for cell, contents in zip(cells, value.cells, strict=True):
            cell.cell_contents = rebuild(contents)
        for record, name, member in value.members:
            vars(rebuild(record))[name] = rebuild(member)
        copies[value] = copies.pop(value)
    return copies[value]
