"""Deferred annotations that name types imported only under TYPE_CHECKING."""

import ast
import inspect
import pickle
import pydoc
import subprocess
import sys
from dataclasses import dataclass
from functools import partial, wraps
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING

import cloudpickle
import numpy as np
import pytest

import icudo_rs as ic
from icudo_rs._base.serialization import serialize_value
from icudo_rs._kernels.kernel import build_kernel_definition

if TYPE_CHECKING:
    from numpy.typing import NDArray

X = [0.0, 1.0, 3.0]

MAIN_SCRIPT = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import TYPE_CHECKING
import icudo_rs as ic

if TYPE_CHECKING:
    from numpy.typing import NDArray

def subtract(a: NDArray, b: NDArray) -> NDArray:
    return a - b

def compute_distance(a: NDArray, b: NDArray) -> NDArray:
    return abs(subtract(a, b))

with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
    print(ic.complete(compute_distance, [0, 1, 3], executor=pool))
"""


def compute_distance(a: NDArray, b: NDArray, *, factor: NDArray = 1) -> NDArray:
    return abs(a - b) * factor


def make_local_kernels():
    def recurse(a: NDArray, b: NDArray, depth: NDArray = 1, *, factor: NDArray = 1) -> NDArray:
        return recurse(a, b, depth - 1) if depth else abs(a - b) * factor

    def use_missing_attribute(a: np.not_imported.Array, b):
        return abs(a - b)

    @dataclass
    class Distance:
        factor: NDArray

        def __call__(self, a: NDArray, b: NDArray) -> NDArray:
            return abs(a - b) * self.factor

    wrapper = wraps(recurse)(lambda *slots: recurse(*slots))
    return [recurse, use_missing_attribute, Distance(1), wrapper, partial(recurse, factor=1)]


@pytest.mark.parametrize("function", [compute_distance, *make_local_kernels()])
def test_annotated_kernel_runs_and_serializes(function):
    assert ic.complete(function, X) == 2
    assert ic.complete(pickle.loads(serialize_value(ic.Kernel(function, 2))), X) == 2
    # A Dask cluster receives the kernel of a collection in this way.
    assert (
        pickle.loads(
            cloudpickle.dumps(build_kernel_definition(ic.Kernel(function, 2), 1))
        ).function(0, 2)
        == 2
    )


@pytest.mark.parametrize("constructor", [ic.Kernel, ic.Kernel.compiled])
def test_annotated_kernel_pickles(constructor):
    assert ic.complete(pickle.loads(pickle.dumps(constructor(compute_distance, 2))), X) == 2


@pytest.mark.skipif(sys.platform == "win32", reason="needs forkserver")
def test_kernel_from_main_runs_on_a_forkserver_pool():
    command = [sys.executable, "-c", MAIN_SCRIPT]
    assert subprocess.check_output(command, text=True, timeout=120) == "2.0\n"


@pytest.mark.parametrize("module", [ic, ic.designs, ic.kernels, ic.plot, ic.stats])
def test_signature_and_help_work_on_every_public_name(module):
    for value in filter(callable, attrgetter(*module.__all__)(module)):
        methods = inspect.getmembers(value, inspect.isfunction) if inspect.isclass(value) else []
        public = [method for name, method in methods if not name.startswith("_")]
        for member in public if value is ic.ConvergenceWarning else [value, *public]:
            assert f"{member.__name__}" in pydoc.render_doc(member)
            inspect.signature(member)


def test_no_closure_is_annotated_with_a_type_checking_import():
    """Dask serializes closures with cloudpickle, which evaluates their annotations."""
    for path in Path(ic.__file__).parent.rglob("*.py"):
        if "TYPE_CHECKING:" not in (source := path.read_text("utf-8")):
            continue
        nodes = list(ast.walk(ast.parse(source)))
        guards = [n for n in nodes if isinstance(n, ast.If) and "TYPE_CHECKING" in ast.dump(n.test)]
        aliases = [n for guard in guards for n in ast.walk(guard) if isinstance(n, ast.alias)]
        deferred = {alias.asname or alias.name for alias in aliases}
        functions = [n for n in nodes if isinstance(n, ast.FunctionDef)]
        for closure in (n for f in functions for n in ast.walk(f) if n is not f and n in functions):
            annotations = [closure.args, *filter(None, [closure.returns])]
            names = {n.id for a in annotations for n in ast.walk(a) if isinstance(n, ast.Name)}
            assert not names & deferred, f"{path}:{closure.lineno}"
