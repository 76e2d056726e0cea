"""Rules of the architecture that the import linter cannot see."""

import ast
import pkgutil
from pathlib import Path

import numpy as np
import pytest

import icudo_rs as ic
from icudo_rs._input import rows

PACKAGE = Path(ic.__file__).parent


def test_top_level_has_at_most_15_modules():
    assert len(list(pkgutil.iter_modules([PACKAGE]))) <= 15


def test_no_private_package_imports_its_own_modules():
    """Python locks a module before its package, so two threads could deadlock."""
    for path in PACKAGE.glob("_*/**/__init__.py"):
        package = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
        assert f"from {package}" not in path.read_text("utf-8"), path


def test_only_the_kernel_layer_reads_a_kernels_private_fields():
    private = vars(ic.kernels.gini()).keys()
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("_kernels/*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Attribute) and node.attr in private:
                # `Tuples` has a private field of the same name.
                assert ast.unparse(node.value) in ("self", "tuples"), f"{path}:{node.lineno}"


@pytest.mark.parametrize("design", ["auto", "net", "icudo", "cyclic"])
@pytest.mark.parametrize("by", [False, True])
def test_rows_are_ordered_once_in_a_call(design, by, monkeypatch):
    sorts = []
    for name in "sort_column", "argsort_stable":
        sort = getattr(rows, name)
        monkeypatch.setattr(rows, name, lambda *a, sort=sort: sorts.append(sort) or sort(*a))
    x = np.random.default_rng(0).normal(size=5000)
    sample = ic.Sample(x, by=x) if by else ic.Sample(x)
    ic.ustat(lambda a, b: abs(a[0] - b[0]), sample, design=design, efficiency=0.9, rng=0)
    assert len(sorts) == 1
