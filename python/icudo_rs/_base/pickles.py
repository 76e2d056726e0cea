"""Keeps old pickles loadable when the classes that they name move."""

import importlib
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from operator import attrgetter
from types import ModuleType

# The private paths that pickles of version 1 name, and where each object is now. Such a kernel
# also names the function that computed it exactly, which is no longer read.
_MOVED_OBJECTS = {
    "_compute": {"Tuples": "icudo_rs:Tuples"},
    "_estimation.result": {
        "ConfidenceInterval": "icudo_rs:Estimate.ConfidenceInterval",
        "ConvergenceWarning": "icudo_rs:ConvergenceWarning",
        "Estimate": "icudo_rs:Estimate",
        "Round": "icudo_rs:Estimate.Round",
    },
    "_kernel": {"Kernel": "icudo_rs:Kernel"},
    "_programs": {},
    "_programs.builtin": {"BuiltIn": "types:SimpleNamespace"},
    "_shortcuts": {},
    "_shortcuts.sorting": dict.fromkeys(
        ["auc", "gini", "hinge", "kendall", "symmetry", "variance"], "builtins:object"
    ),
    "_shortcuts.tiles": dict.fromkeys(["cluster_scatter", "distance"], "builtins:object"),
    "stats._test_result": {"HypothesisResult": "icudo_rs.stats:HypothesisResult"},
}


def set_public_module[Class: type](module: str) -> Callable[[Class], Class]:
    """Make pickles name a class by its public module, so that its file is free to move."""

    def rename(cls: Class) -> Class:
        cls.__module__ = module
        return cls

    return rename


class MovedModuleFinder:
    """An import hook for the modules in `_MOVED_OBJECTS`, consulted after all other finders."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name.startswith("icudo_rs.") and name.removeprefix("icudo_rs.") in _MOVED_OBJECTS:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for name, target in _MOVED_OBJECTS[module.__name__.removeprefix("icudo_rs.")].items():
            module_name, _, path = target.partition(":")
            setattr(module, name, attrgetter(path)(importlib.import_module(module_name)))
