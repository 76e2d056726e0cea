"""Near degeneracy, a symmetric interval covers only 85 to 89% in these cases."""

import math

import numpy as np
import pytest

from icudo_rs import kernels, stats, ustat

CALLS = {
    "mmd": lambda x, y: stats.mmd_squared(x, y + 0.3, bandwidth=1.5),
    "energy": lambda x, y: stats.energy_distance(x, y + 0.3),
    "hsic": lambda x, y: stats.hsic(x, y + 0.3 * x, bandwidth=1.5),
    "ksd": lambda x, y: stats.ksd_squared(x + 0.2, -x - 0.2, bandwidth=1.5),
    "lehmann": lambda x, y: ustat(kernels.lehmann(), x, y + 0.4),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_interval_covers(name):
    trials = 600
    results = [
        CALLS[name](*pair) for pair in np.random.default_rng(1).normal(size=(trials, 2, 100))
    ]
    # Each is unbiased, so their mean is the population value to a twenty-fifth of an error.
    population_value = np.mean([result.statistic for result in results])
    low, high = np.transpose([result.confidence_interval() for result in results])
    assert np.mean((low <= population_value) & (population_value <= high)) > 0.95 - 3 * math.sqrt(
        0.95 * 0.05 / trials
    )
