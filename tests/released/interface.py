"""Describes the public interface, so that it can be compared with that of a release.

After a release that adds to the interface, `python -m tests.released.interface` stores it.
"""

import dataclasses
import inspect
import json
from pathlib import Path

import icudo_rs as ic

SNAPSHOT = Path(__file__).with_name("interface.json")
SPECIAL_METHODS = {"__eq__", "__float__", "__format__", "__hash__", "__len__", "_repr_html_"}


def describe_parameters(function):
    """Return each public parameter as "kind name" or "kind name=default".

    Names that start with an underscore are skipped.
    """
    return [
        f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def list_members(cls):
    names = {name for base in cls.__mro__[:-1] for name in vars(base)}
    names |= {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    return sorted(name for name in names if not name.startswith("_") or name in SPECIAL_METHODS)


def describe_interface():
    """Return the parameters of each public path, or None if it is not callable."""
    signatures = {}
    for module in (ic, ic.designs, ic.kernels, ic.plot, ic.stats):
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            if inspect.isclass(value) and issubclass(value, Warning):
                signatures[path] = None
                continue
            signatures[path] = describe_parameters(value) if callable(value) else None
            for member in list_members(value) if inspect.isclass(value) else ():
                method = getattr(value, member, None)
                signatures[f"{path}.{member}"] = (
                    describe_parameters(method) if is_method(method) else None
                )
    return signatures


def is_method(value):
    return inspect.isfunction(value) or inspect.ismethod(value)


def find_breaking_changes(released, current):
    """Return the changes that could make a program for `released` fail on `current`."""
    changes = [f"{path} is gone" for path in released if path not in current]
    for path, old in released.items():
        if old is None or path not in current:
            continue
        new = current[path] or []
        changes += [f"{path} no longer has {p}" for p in old if p not in new]
        before, after = ([p for p in ps if "KEYWORD_ONLY" not in p] for ps in (old, new))
        if after[: len(before)] != before:
            changes.append(f"{path} has other positional parameters")
        changes += [f"{path} now needs {p}" for p in new if p not in old and is_required(p)]
    return changes


def is_required(parameter):
    return "=" not in parameter and not parameter.startswith("VAR_")


if __name__ == "__main__":
    lines = (
        f" {json.dumps(path)}: {json.dumps(entry)}" for path, entry in describe_interface().items()
    )
    SNAPSHOT.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
