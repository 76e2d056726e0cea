"""Serialization of the tasks and results that are sent to other processes."""

import io
import pickle
from annotationlib import ForwardRef
from types import FunctionType
from typing import Any

import cloudpickle


class _AnnotationSafePickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Omits the deferred annotations that cannot be evaluated, on which cloudpickle fails."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ForwardRef):
            # The type of a dataclass field, which refers to all the globals of its module.
            return str, (value.__forward_arg__,)
        try:
            return super().reducer_override(value)
        except NameError, AttributeError:
            if not isinstance(value, FunctionType):
                raise
            return super().reducer_override(_copy_without_annotations(value))


def _copy_without_annotations(function: FunctionType) -> FunctionType:
    copy = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    for name in "module", "name", "qualname", "doc", "defaults", "kwdefaults", "dict":
        setattr(copy, f"__{name}__", getattr(function, f"__{name}__"))
    return copy


def serialize_value(value: object, protocol: int = 5) -> bytes:
    buffer = io.BytesIO()
    try:
        _AnnotationSafePickler(buffer, protocol).dump(value)
    except Exception as error:
        raise TypeError(
            f"executor cannot send the kernel and data to another process ({error}); open files, "
            "locks and connections inside the kernel, or use a thread pool"
        ) from error
    return buffer.getvalue()


class SerializedPayload:
    """A value that is sent as opaque bytes, and is pickled only if it leaves the process.

    Dask sends the arrays that it can see as slices of one buffer, which arrive misaligned and often
    read-only. Arrays in a payload arrive aligned and writable. Lambdas are supported, and an
    unpickling error is raised by `open` instead of crashing the worker.
    """

    # Under this protocol NumPy restores every array as writable.
    _protocol = 4

    def __init__(self, contents: Any = None, packed: bytes | None = None) -> None:
        self._contents = contents
        self._packed = packed

    def serialize(self) -> bytes:
        if self._packed is None:
            self._packed = serialize_value(self._contents, self._protocol)
        return self._packed

    def open(self) -> Any:
        if self._contents is None and self._packed is not None:
            self._contents = pickle.loads(self._packed)
        return self._contents

    def __reduce__(self) -> tuple[type[SerializedPayload], tuple[None, bytes]]:
        return type(self), (None, self.serialize())

    def __sizeof__(self) -> int:
        return 2 * len(self._packed or b"")


class ReadOnlyPayload(SerializedPayload):
    """A payload of large read-only data, for which protocol 5 avoids a copy."""

    _protocol = 5


def run_serialized_call(call: SerializedPayload) -> SerializedPayload:
    """Run the (function, arguments) in `call`, and wrap the result for the return trip."""
    function, arguments = call.open()
    return SerializedPayload(function(*arguments))
