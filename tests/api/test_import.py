"""The package loads its modules lazily. Each test starts a fresh interpreter."""

import pickle
import subprocess
import sys
import textwrap

import pytest

import icudo_rs as ic


def run_python(code):
    command = [sys.executable, "-W", "error", "-c", textwrap.dedent(code)]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, timeout=120).stdout


def test_importing_loads_no_heavy_package():
    stdout = run_python("""
        import sys
        from icudo_rs import *
        print(*{"scipy", "tqdm", "numba", "matplotlib", "dask", "pandas"} & sys.modules.keys())
    """)
    assert stdout == "\n"


def test_any_public_name_can_be_imported_first():
    stdout = run_python(f"""
        import importlib, sys
        from icudo_rs import _core
        for name in {ic.__all__}:
            for module in [m for m in sys.modules if m.startswith("icudo_rs")]:
                if module != _core.__name__:
                    del sys.modules[module]
            package = importlib.import_module("icudo_rs")
            package._core = _core
            assert name in dir(package)
            getattr(package, name)
        print("loaded")
    """)
    assert stdout == "loaded\n"


def test_concurrent_lazy_imports():
    stdout = run_python("""
        import sys, threading
        from concurrent.futures import ThreadPoolExecutor
        import icudo_rs as ic
        sys.setswitchinterval(1e-5)
        start = threading.Barrier(len(ic.__all__))
        def load(name):
            start.wait()
            return getattr(ic, name)
        with ThreadPoolExecutor(start.parties) as pool:
            list(pool.map(load, ic.__all__))
        print(ic.ustat(ic.kernels.gini(), [1, 4]).statistic)
    """)
    assert stdout == "3.0\n"


def test_concurrent_import_and_unpickling_of_statistics():
    pickles = [pickle.dumps(getattr(ic.stats, name)) for name in ic.stats.__all__]
    stdout = run_python(f"""
        import pickle, sys, threading
        from concurrent.futures import ThreadPoolExecutor
        import icudo_rs as ic
        sys.setswitchinterval(1e-5)
        start = threading.Barrier({2 * len(pickles)})
        def load(key):
            start.wait()
            return getattr(ic.stats, key) if isinstance(key, str) else pickle.loads(key)
        with ThreadPoolExecutor(start.parties) as pool:
            loaded = list(pool.map(load, {ic.stats.__all__ + pickles}))
        from icudo_rs.stats import *
        print(loaded == 2 * [globals()[name] for name in ic.stats.__all__])
    """)
    assert stdout == "True\n"


def test_importing_stats_loads_no_submodule():
    """A thread that unpickles a statistic locks its module, and then waits for the package."""
    stdout = run_python("""
        import sys
        from icudo_rs import stats
        print([name for name in sys.modules if name.startswith("icudo_rs.stats.")])
        print(set(stats.__all__) - set(dir(stats)))
    """)
    assert stdout == "[]\nset()\n"


@pytest.mark.parametrize("package", [ic, ic.stats])
def test_an_unknown_name_is_an_attribute_error(package):
    with pytest.raises(AttributeError, match="ustats"):
        _ = package.ustats
