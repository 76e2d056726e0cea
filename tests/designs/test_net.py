"""The net's points, and the properties that `ustat` depends on."""

import numpy as np
import pytest
from scipy import stats

import icudo_rs as ic
from icudo_rs import _core
from icudo_rs.designs import Net


@pytest.mark.parametrize("start", [0, 2**16])
def test_unscrambled_points_match_scipy(start):
    expected = stats.qmc.Sobol(32, scramble=False, bits=64).random(2**17)[start : start + 4096]
    actual = [_core.sobol_points(dimension, start, 4096) for dimension in range(32)]
    np.testing.assert_array_equal(np.array(actual, dtype=np.uint64).T / 2.0**64, expected)


@pytest.mark.parametrize("stretch", [0, 1])
def test_a_larger_net_extends_a_smaller_one(stretch):
    x = np.random.default_rng(0).normal(size=(500, 2))
    small, large = (ic.draw(x, order=3, m=m, design=Net(stretch), rng=1) for m in (300, 4096))
    np.testing.assert_array_equal(large.indices[:300], small.indices)
    np.testing.assert_allclose(large.weights[:300] * 4096, small.weights * 300)


def test_every_simd_level_draws_the_same_tuples(simd_level):
    strata = [[(3, 0.125, 1.0), (1000, 0.875, 0.5)], [(77, 1.0, 0.0)]]
    sampler = _core.net_sampler(strata, (3, 1), 5000, 9)
    runtime = ic._base.runtime.Runtime()
    simd_tuples = sampler.tuples(13, 4001, runtime)
    _core.choose_simd_level("scalar")
    for actual, scalar in zip(simd_tuples, sampler.tuples(13, 4001, runtime), strict=True):
        np.testing.assert_array_equal(actual, scalar)


def test_rows_and_points_past_32_bits_work():
    rows, start = 2**36, 2**40
    sampler = _core.net_sampler([[(rows, 1.0, 0.0)]], (2,), 2**41, 0)
    indices, _ = sampler.tuples(start, start + 1024, ic._base.runtime.Runtime())
    for slot in indices.T:
        np.testing.assert_array_equal(np.sort(slot) // (rows // 1024), np.arange(1024))


def test_stretch_reduces_the_error_on_a_heavy_tail():
    x = np.random.default_rng(0).lognormal(0, 1.5, 100_000)
    exact = ic.complete(ic.kernels.gini(), x)

    def compute_mse(stretch):
        draws = [
            ic.incomplete(ic.kernels.gini(), x, m=4096, design=Net(stretch), rng=seed)
            for seed in range(40)
        ]
        return np.mean((np.array(draws) - exact) ** 2)

    assert compute_mse(1) < compute_mse(0) / 30


@pytest.mark.parametrize("options", [{"stretch": 1.5}, {"stretch": "much"}, {"scale": "log"}])
def test_invalid_fields_are_named_in_the_error(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        Net(**options)
