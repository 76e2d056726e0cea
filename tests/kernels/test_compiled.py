"""Compiled kernels: recompilation when a dependency changes, caching, and numba's options."""

import pickle
import sys
import threading
import traceback
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType

import numba
import numpy as np
import pytest
from numba.core import event
from numba.extending import overload, register_jitable

import icudo_rs as ic
from icudo_rs._kernels.snapshot import take_snapshot

ROWS = np.arange(8.0).reshape(4, 2)
Pair = namedtuple("Pair", "number table")


def evaluate_compiled(function, data=(1.0, 1.0), **options):
    return ic.complete(ic.Kernel.compiled(function, 2), data, **options)


def make_module(source, **names):
    module = ModuleType("users_code")
    vars(module).update(numba=numba, np=np, register_jitable=register_jitable, **names)
    exec(source, vars(module))
    return module


def test_changed_globals_closures_and_defaults_trigger_recompilation():
    settings = make_module("SCALE = 1.0\nhelper = numba.njit(lambda: SCALE)")
    code = make_module(
        """
inner = numba.njit(lambda: SCALE)
outer = numba.njit("float64()")(lambda: inner())
jitable = register_jitable(lambda: SCALE)
elementwise = numba.vectorize(lambda a: a * SCALE)
declared = numba.vectorize(["float64(float64)"])(lambda a: a * SCALE)
def make():
    cell = 1.0
    def change(new):
        nonlocal cell
        cell = new
    def kernel(a, b, default=1.0):
        nested = lambda: SCALE
        return (
            SCALE, cell, default, nested(), outer(), jitable(), elementwise(a), declared(a),
            replaced(), TABLE[0], PAIR.number, PAIR.table[0], settings.SCALE, settings.helper(),
        )
    return kernel, change
""",
        SCALE=1.0,
        TABLE=np.ones(3),
        PAIR=Pair(1.0, np.ones(3)),
        replaced=numba.njit(lambda: 1.0),
        settings=settings,
    )
    function, change = code.make()
    assert (evaluate_compiled(function) == 1).all()
    code.SCALE = settings.SCALE = code.TABLE[0] = 2.0
    code.PAIR, code.replaced = Pair(2.0, np.full(3, 2.0)), numba.njit(lambda: 2.0)
    function.__defaults__ = (2.0,)
    change(2.0)
    assert evaluate_compiled(function).tolist() == [2] * 14


@pytest.mark.parametrize(
    ("expression", "initial_value", "change"),
    [
        ("X", 1.0, "X = 2.0"),
        ("np.copysign(1, X)", 0.0, "X = -0.0"),
        ("X[0]", np.ones(3), "X[0] = 2"),
        # Just past the size that numba copies.
        ("X[0]", np.ones(125_001), "X[0] = 2"),
        ("X[0]", np.ones(125_001), "X = X + 1"),
        ("X()", numba.njit(lambda: 1.0), "X = numba.njit(lambda: 2.0)"),
    ],
)
def test_single_change_recompiles_an_existing_kernel(expression, initial_value, change):
    code = make_module(f"function = lambda a, b: {expression}", X=initial_value)
    kernel = ic.Kernel.compiled(code.function, 2)
    assert ic.complete(kernel, [1, 1]) == 1
    exec(change, vars(code))
    assert ic.complete(kernel, [1, 1]) == code.function(1, 1) != 1


def test_changed_module_attribute_is_recompiled_however_the_module_is_reached():
    settings, nested = make_module("a = b = c = d = e = f = 1.0"), make_module("g = 1.0")
    settings.nested, nested.parent = nested, settings
    settings.__getattr__ = lambda name: settings.a if name == "dynamic" else getattr(nested, name)
    code = make_module(
        """
argument = numba.njit(lambda module: module.a)
inner = register_jitable(lambda module: module.b)
forwarded = numba.njit(lambda module: inner(module))
get_settings = numba.njit(lambda: settings)
in_tuple = numba.njit(lambda pair: pair[1].d)
by_name = numba.njit(lambda module: getattr(module, "e"))
in_cycle = numba.njit(lambda module: module.nested.parent.f)
submodule = numba.njit(lambda module: module.g)
function = lambda x, y: (
    argument(settings), forwarded(settings), get_settings().c, in_tuple((1, settings)),
    by_name(settings), in_cycle(settings), submodule(settings.nested), settings.dynamic,
)
""",
        settings=settings,
    )
    before = take_snapshot(code.function)
    assert (evaluate_compiled(code.function) == 1).all()
    for module, name in [*((settings, name) for name in "abcdef"), (nested, "g")]:
        assert take_snapshot(code.function) == before
        setattr(module, name, 2.0)
        assert before != (before := take_snapshot(code.function))
    assert evaluate_compiled(code.function).tolist() == [2] * 8


def test_helpers_in_one_module_keep_their_declared_signatures():
    helpers = make_module("truncate = numba.njit('int64(float64)')(lambda a: a + 0.5)")
    helpers.this = helpers
    exec("outer = numba.njit('float64(float64)')(lambda a: this.truncate(a))", vars(helpers))
    assert evaluate_compiled(lambda a, b: helpers.outer(a) + helpers.truncate(b)) == 2


def test_kernel_compiles_once_per_row_layout():
    helper, table, barrier = numba.njit(lambda a: a + 0.375), np.ones(3), threading.Barrier(3)
    kernel = ic.Kernel.compiled(lambda a, b: helper(a) * table[0] * np.sin(b), 2)

    def call_ustat(_):
        barrier.wait()
        return ic.ustat(kernel, np.arange(30.0))

    with event.install_recorder("numba:compile") as recorder, ThreadPoolExecutor(3) as pool:
        list(pool.map(call_ustat, range(3)))
        helper(1.0)
        ic.complete(kernel, np.arange(7))
        ic.complete(pickle.loads(numba.cloudpickle.dumps(kernel)), np.arange(7))
    names = [e.data["dispatcher"].py_func.__code__ for _, e in recorder.buffer if e.is_start]
    assert names.count(kernel._function.__code__) == 1


def test_njit_options_are_preserved():
    def divide_by_zero(a, b):
        return min(a / (b - b), 5.0)

    assert evaluate_compiled(numba.njit(error_model="numpy", inline="always")(divide_by_zero)) == 5
    with pytest.raises(ZeroDivisionError):
        evaluate_compiled(numba.njit(divide_by_zero))

    def divide_by_three(a, b):
        third = a / 3
        return third

    assert evaluate_compiled(
        numba.njit(locals={"third": numba.float32})(divide_by_three)
    ) == np.float32(1 / 3)


def test_declared_signatures_are_preserved_and_accept_read_only_rows():
    assert evaluate_compiled(numba.njit("int64(float64, float64)")(lambda a, b: a + 0.5)) == 1
    first = numba.njit("float64(float64[:])")(lambda a: a[0])
    kernel = numba.njit("float64(float64[::1], float64[::1])")(lambda a, b: first(a))
    assert evaluate_compiled(kernel, ROWS) == 3
    assert (
        evaluate_compiled(numba.njit("float32(float32[:], float32[:])")(lambda a, b: a[0]), ROWS)
        == 3
    )


def test_default_arguments_work():
    weights = np.array([2.0, 3.0])
    assert (
        evaluate_compiled(lambda a, b, power=3, w=weights, unused=None: (a + b) ** power * w[1])
        == 24
    )
    assert evaluate_compiled(numba.njit(lambda a, b, *, scale=4.0: scale * a)) == 4
    with pytest.raises(IndexError):
        evaluate_compiled(lambda a, b, index=2, *, w=weights: w[index])


@numba.njit
def compute_factorial(n):
    return 1 if n < 2 else n * compute_factorial(n - 1)


def call_overloaded(a):
    raise NotImplementedError


@overload(call_overloaded)
def build_overload(a):
    return lambda a: 7 * a


def test_recursion_overloads_and_ufuncs_work():
    assert evaluate_compiled(lambda a, b: compute_factorial(4) + call_overloaded(a)) == 31
    assert evaluate_compiled(np.add) == 2


def test_a_parallel_function_runs_on_the_threads_of_the_call():
    @numba.njit(parallel=True)
    def sum_row(a):
        total = 0.0
        for index in numba.prange(len(a)):
            total += a[index]
        return total

    rows = np.ones((300, 4))
    assert (
        evaluate_compiled(numba.njit(parallel=True)(lambda a, b: sum_row(a)), rows, workers=2) == 4
    )
    assert not sum_row.signatures


@pytest.mark.parametrize(
    "decorate",
    [numba.njit, numba.njit(inline="always"), numba.njit("float64(float64[:])"), register_jitable],
)
def test_helper_is_bounds_checked(decorate):
    helper = decorate(lambda row: row[2])
    with pytest.raises(IndexError) as caught:
        evaluate_compiled(lambda a, b: helper(a), ROWS)
    assert "on rows" in caught.value.__notes__[0]
    assert traceback.extract_tb(caught.tb)[-1].filename == __file__


def test_precompiled_helper_is_bounds_checked(monkeypatch):
    code = make_module("last = numba.njit(lambda row: row[2])")
    monkeypatch.setitem(sys.modules, code.__name__, code)
    wide = np.ones(3)
    wide.flags.writeable = False
    assert code.last(wide) == 1
    with pytest.raises(IndexError):
        evaluate_compiled(lambda a, b: code.last(a), ROWS)
