"""The sampling error that random blocks find for weighted and dependent rows."""

import warnings
from functools import partial

import numpy as np
import pytest

import icudo_rs as ic
from icudo_rs import stats

N = 600
RNG = np.random.default_rng(0)
X, Y = RNG.standard_t(5, (2, N, 2))
WEIGHTS = RNG.lognormal(0, 1.5, (2, N))
DOMINANT = np.r_[1e6, np.ones(N - 1)]
CASES = {
    "mmd": partial(stats.mmd_squared, X, Y + 0.5, weights=tuple(WEIGHTS)),
    "unequal energy": partial(stats.energy_distance, X, Y[:70], weights=(WEIGHTS[0], None)),
    "ksd": partial(stats.ksd_squared, X, 1 - X, weights=WEIGHTS[0]),
    "cluster scatter": partial(stats.cluster_scatter, X, Y[:, 0] > 0.5, weights=WEIGHTS[0]),
    "one dominant row": partial(stats.mean_distance, X, weights=DOMINANT),
}


def run_blocks(compute, limit, seed):
    with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
        result = compute(max_evaluations=limit, rng=seed, workers=1)
    assert result.design.startswith("blocks") and result.evaluations <= limit
    return result


# The lower limit is too small to estimate the rows' additive effects.
@pytest.mark.parametrize("limit", [30_000, 85_000])
@pytest.mark.parametrize("name", CASES)
def test_the_influence_of_weighted_rows_is_unbiased(name, limit):
    compute, draws = partial(CASES[name], influence=True), 60
    exact = compute(efficiency=1)
    results = [run_blocks(compute, limit, seed) for seed in range(draws)]
    errors = np.array([np.hstack(r.influence) for r in results]) - np.hstack(exact.influence)
    # Without bias, each row's squared score has a mean near 1 and a variance near 2.
    scores = draws * errors.mean(axis=0) ** 2 / errors.var(axis=0, ddof=1)
    assert abs(scores.mean() - (draws - 1) / (draws - 3)) < 5 * np.sqrt(2 / len(scores))
    projected_errors = errors @ np.hstack(exact.influence)
    statistic_errors = np.array([r.statistic for r in results]) - exact.statistic
    for deviations in projected_errors, statistic_errors:
        assert abs(deviations.mean()) < 4 * deviations.std(ddof=1) / np.sqrt(draws)


@pytest.mark.parametrize(
    "row_options", [{}, {"serial": True}, {"clusters": (np.arange(3000) // 10,) * 2}]
)
@pytest.mark.parametrize("function", [stats.mmd_squared, stats.energy_distance])
def test_heavy_weights_do_not_inflate_the_sampling_error(function, row_options):
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(2, 3000, 3))
    weights = rng.lognormal(0, 2, (2, 3000))
    # Two series of one length would share their time blocks, which test_dependent_tuples.py covers.
    rows = slice("serial" in row_options, None)
    compute = partial(
        function, x, y[rows] + 0.5, weights=(weights[0], weights[1, rows]), **row_options
    )
    exact = compute(efficiency=1)
    actual = [run_blocks(compute, 400_000, seed).sampling_error for seed in range(10)]
    assert np.median(actual) == pytest.approx(exact.sampling_error, rel=0.1)


def test_influence_noise_does_not_inflate_design_effect():
    """The design effect of a degenerate statistic is a ratio of two variances near 0."""
    x, y = np.random.default_rng(2).normal(size=(2, 3000, 3))
    compute = partial(stats.mmd_squared, x, y, bandwidth=0.3, serial=True)
    exact = compute(efficiency=1).sampling_error
    for seed in range(20):
        actual = run_blocks(compute, 400_000, seed)
        # What `efficiency` counts on is at most the true error, though the stated one is a bound.
        assert actual.sampling_error * actual._min_variance_fraction**0.5 < 2 * exact
