"""Real data, and seeded property tests."""

import importlib

import pytest
from hypothesis import HealthCheck, settings

from examples import datasets
from icudo_rs import _core

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def flights():
    return datasets.load_flights()


@pytest.fixture(scope="session")
def diamonds():
    return datasets.load_diamonds()


@pytest.fixture(scope="session")
def dcor():
    """Import dcor without JIT: compiling takes a minute, and parallel imports corrupt the cache."""
    import numba

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(numba.config, "DISABLE_JIT", True)
        patch.setattr(numba, "guvectorize", lambda *_, **__: lambda function: function)
        return importlib.import_module("dcor")


@pytest.fixture(params=_core.simd_levels())
def simd_level(request):
    previous_level = _core.simd_level()
    _core.choose_simd_level(request.param)
    yield request.param
    _core.choose_simd_level(previous_level)
