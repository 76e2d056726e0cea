"""The public `Kernel` class, and its conversion to a `KernelDefinition`."""

import inspect
from annotationlib import Format
from collections.abc import Callable, Sequence
from functools import partial
from types import FunctionType, SimpleNamespace
from typing import Any, Self, TypeGuard

import numpy as np

from icudo_rs._base import checks
from icudo_rs._base.pickles import set_public_module
from icudo_rs._kernels.built_in import BuiltInKernel, InputLayout
from icudo_rs._kernels.compiled import CompiledKernel, require_numba
from icudo_rs._kernels.definition import VECTORIZED_COST, KernelDefinition
from icudo_rs._kernels.python import PythonKernel

type KernelLike = Kernel | Callable[..., Any]

# Default costs in seconds: per tuple, or per slot for a built-in kernel.
PER_TUPLE_COST = 1e-5
COMPILED_COST = 1e-8
SLOT_COST = 2.5e-9


@set_public_module("icudo_rs")
class Kernel:
    """A function of a tuple of rows, whose mean over all tuples is a U-statistic.

    Parameters
    ----------
    function : callable
        Takes one argument per slot, sample by sample. For a `Sample`, each argument is a tuple
        of its parts.
    order : int or tuple of int
        The number of slots, or one number for each sample.
    symmetric : bool
        Your promise that reordering the rows of one sample leaves the value unchanged, which
        saves evaluations. `complete` and `ustat` spot-check it. Without it the kernel is
        averaged over all ordered tuples of distinct rows.
    vectorized : bool
        If true, each argument is a batch of rows, and the result has shape (batch,), or
        (batch, k) for k statistics. If false, the function is called once per tuple.
    dtype : float or None
        Numbers and booleans arrive as float64, so that arithmetic never wraps. None passes the
        data as they are, which suits indices and identifiers.
    cost : float, optional
        Rough seconds per tuple, for the planner. The default is 1e-7 if vectorised, else 1e-5.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> spread = ic.Kernel(lambda a, b: abs(a - b), 2, symmetric=True)
    >>> ic.complete(spread, [0, 1, 3])
    2.0
    """

    def __init__(
        self,
        function: Callable[..., Any],
        order: int | Sequence[int],
        *,
        symmetric: bool = False,
        vectorized: bool = True,
        dtype: type[float] | None = float,
        cost: float | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, not {type(function).__name__}")
        if dtype is not None and not _is_float64(dtype):
            raise ValueError(f"dtype must be float, or None for the data's own, not {dtype!r}")
        # These attributes are pickled. For a built-in kernel, `_function` is a SimpleNamespace.
        self._function: Any = function
        self._orders = checks.parse_orders(order)
        self._symmetric = checks.parse_flag(symmetric, "symmetric")
        self._vectorized = checks.parse_flag(vectorized, "vectorized")
        self._converts = dtype is not None
        default = VECTORIZED_COST if vectorized else PER_TUPLE_COST
        self._cost = default if cost is None else checks.parse_real(cost, "cost", 1e-12, 1e9)
        self._compiled = False
        _validate_arity(function, sum(self._orders))

    @classmethod
    def compiled(
        cls,
        function: Callable[..., Any],
        order: int | Sequence[int],
        *,
        symmetric: bool = False,
        cost: float | None = None,
    ) -> Self:
        """Compile a per-tuple function with numba, to run on all cores without the GIL.

        Each argument is a float, or a read-only array for a row of several columns. The
        function returns a number, or a tuple of numbers for several statistics. It is compiled
        on its first use, and again if a global, closure variable or helper that it reads
        has changed. An `njit` function keeps its options. The default `cost` is 1e-8.

        Examples
        --------
        >>> import icudo_rs as ic
        >>> ic.complete(ic.Kernel.compiled(lambda a, b: abs(a - b), 2), [0, 1, 3])
        2.0
        """
        require_numba()
        cost = COMPILED_COST if cost is None else cost
        kernel = cls(function, order, symmetric=symmetric, vectorized=False, cost=cost)
        kernel._compiled = True
        return kernel

    @property
    def order(self) -> int | tuple[int, ...]:
        """The number of slots, or one number for each sample."""
        return self._orders[0] if len(self._orders) == 1 else self._orders

    @property
    def symmetric(self) -> bool:
        """Whether the order of one sample's rows is known not to matter."""
        return self._symmetric

    @property
    def vectorized(self) -> bool:
        """Whether the function takes batches of rows."""
        return self._vectorized

    @property
    def cost(self) -> float:
        """The stated seconds per tuple."""
        return self._cost

    def __repr__(self) -> str:
        if type(self._function) is SimpleNamespace:
            return f"kernels.{self._function.call}"
        constructor = "Kernel.compiled" if self._compiled else "Kernel"
        name = _get_function_name(self._function)
        return f"{constructor}({name}, order={self.order}, symmetric={self.symmetric})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).pop("_shortcut", None)  # Only pickles of version 1 have it.


def make_built_in_kernel(
    name: str,
    call: str,
    order: int | tuple[int, ...],
    reads: InputLayout,
    parameters: tuple[float, ...] = (),
    *,
    ranked: bool = False,
) -> Kernel:
    """Return a `Kernel` that the core evaluates. See `BuiltInKernel` for the arguments."""
    orders = (order,) if isinstance(order, int) else order
    record = SimpleNamespace(
        name=name, call=call, reads=reads, parameters=parameters, ranked=ranked
    )
    kernel = object.__new__(Kernel)
    kernel._function, kernel._orders, kernel._cost = record, orders, SLOT_COST * sum(orders)
    kernel._symmetric = kernel._vectorized = kernel._converts = True
    kernel._compiled = False
    return kernel


def build_kernel_definition(kernel: object, sample_count: int) -> KernelDefinition:
    """Validate a `Kernel` or callable for `sample_count` samples, and return its definition."""
    public_kernel = _coerce_kernel(kernel, sample_count)
    function = public_kernel._function
    fields: dict[str, Any] = {
        "orders": public_kernel._orders,
        "symmetric": public_kernel.symmetric,
        "cost": public_kernel.cost,
    }
    if type(function) is SimpleNamespace:
        return BuiltInKernel(**vars(function), **fields)
    if public_kernel._compiled:
        return CompiledKernel.from_function(function, custom=True, **fields)
    return PythonKernel(
        function, public_kernel.vectorized, public_kernel._converts, custom=True, **fields
    )


def _coerce_kernel(kernel: object, sample_count: int) -> Kernel:
    """Return `kernel` as a `Kernel` of `sample_count` samples, inferring a callable's order."""
    if not isinstance(kernel, Kernel):
        if not callable(kernel):
            raise TypeError(
                f"kernel must be a Kernel or a function, not {type(kernel).__name__}; "
                "the kernel comes first, then the samples"
            )
        if sample_count:
            kernel = Kernel(kernel, _infer_order(kernel, sample_count))
    if not isinstance(kernel, Kernel) or not sample_count:
        raise TypeError("no samples were given; pass at least one after the kernel")
    if len(kernel._orders) != sample_count:
        raise ValueError(
            f"kernel has order {kernel.order} and takes {len(kernel._orders)} sample(s), but "
            f"{sample_count} were given; state one order for each sample, or tie columns that "
            "belong to the same rows with Sample(x, y)"
        )
    return kernel


def _infer_order(function: Callable[..., Any], sample_count: int) -> tuple[int, ...]:
    """Return the slots per sample, from the number of required positional parameters."""
    name = _get_function_name(function)
    if getattr(function, "__module__", None) == "icudo_rs.kernels":
        raise TypeError(f"kernel is the function that makes a kernel; call it: kernels.{name}()")
    slot_count = _count_required_arguments(function)
    if slot_count and sample_count == 1:
        return (slot_count,)
    if slot_count == sample_count:
        return (1,) * sample_count
    example = 2 if sample_count == 1 else (max(slot_count // sample_count, 1),) * sample_count
    raise TypeError(
        f"kernel has {slot_count} required positional parameters for {sample_count} sample(s), "
        f"so its order is ambiguous; write Kernel({name}, order={example}) with the order you mean"
    )


# An annotation may name a type that is imported only under TYPE_CHECKING.
_get_signature = partial(inspect.signature, annotation_format=Format.FORWARDREF)


def _is_simple_function(function: object) -> TypeGuard[FunctionType]:
    """Return whether `__code__` alone gives the parameters, which is faster than `inspect`."""
    return type(function) is FunctionType and not function.__dict__


def _has_exact_arity(function: object, slot_count: int) -> bool:
    """Return True if `__code__` shows exactly `slot_count` parameters, without `inspect`."""
    if type(function) is partial and not function.keywords:
        return _has_exact_arity(function.func, slot_count + len(function.args))
    if _is_simple_function(function):
        return (
            function.__code__.co_argcount == slot_count and not function.__code__.co_kwonlyargcount
        )
    return False


def _count_required_arguments(function: Callable[..., Any]) -> int:
    if isinstance(function, np.ufunc):
        return function.nin
    if _is_simple_function(function):
        return int(function.__code__.co_argcount) - len(function.__defaults__ or ())
    try:
        parameters = _get_signature(function).parameters.values()
    except TypeError, ValueError:
        return 0
    return sum(
        p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) and p.default is p.empty
        for p in parameters
    )


def _validate_arity(function: Callable[..., Any], slot_count: int) -> None:
    """Raise TypeError unless `function` accepts `slot_count` positional arguments."""
    if _has_exact_arity(function, slot_count):
        return
    name = _get_function_name(function)
    # A ufunc would take a further slot for its output, and overwrite it.
    if isinstance(function, np.ufunc) and function.nin != slot_count:
        raise TypeError(f"order gives {slot_count} slots, but {name} takes {function.nin}")
    try:
        _get_signature(function, follow_wrapped=False).bind(*range(slot_count))
    except ValueError:
        return
    except TypeError as error:
        raise TypeError(
            f"order gives {slot_count} slots, but {name} cannot take {slot_count} positional "
            f"arguments ({error}); give it one parameter for each slot"
        ) from None


def _get_function_name(function: object) -> str:
    name = str(getattr(function, "__name__", "function"))
    return name if name.isidentifier() else "function"


def _is_float64(dtype: Any) -> bool:
    try:
        return bool(np.dtype(dtype) == np.float64)
    except TypeError, ValueError, SyntaxError:
        return False
