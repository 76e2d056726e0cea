"""An extreme value increases the design error, whichever stage evaluated it.

The inputs are constructed so that each guard is needed on any random stream. `rng` is arbitrary.
"""

import warnings

import numpy as np
import pytest

import icudo_rs as ic
from calibration import families
from icudo_rs import _core
from icudo_rs._methods.extreme_values import Subsample
from icudo_rs._methods.sampling import pilot as pilot
from icudo_rs._methods.sampling.rare_rows import RareRowDetector
from icudo_rs._methods.sampling.replicates import NetReplicates
from icudo_rs._methods.statistic import Problem
from icudo_rs._methods.stratified.cache import ValueCache

RNG = 0
EXTREME_VALUE = 1e6
UNIFORM = np.random.default_rng(RNG).uniform(size=200_000)
ignore_convergence = pytest.mark.filterwarnings("ignore::icudo_rs.ConvergenceWarning")


class ExtremePairKernel:
    """The kernel |a − b|, plus `EXTREME_VALUE` on one pair that a chosen stage evaluates.

    Of the stage's first batch, it is the pair nearest to (0.5, `pair_sum` − 0.5).
    """

    def __init__(self, monkeypatch, owner, stage, pair_sum=1.0):
        self._pair_sum, self._in_stage, self.pair_product = pair_sum, False, np.nan
        original = getattr(owner, stage)

        def run_stage(*args, **kwargs):
            self._in_stage = True
            result = original(*args, **kwargs)
            self._in_stage = False
            return result

        monkeypatch.setattr(owner, stage, run_stage)

    def _evaluate_pairs(self, a, b):
        if self._in_stage and np.isnan(self.pair_product):
            distances = np.hypot(a + b - self._pair_sum, np.minimum(a, b) - 0.5)
            self.pair_product = (a * b)[distances.argmin()]
        return abs(a - b) + EXTREME_VALUE * (a * b == self.pair_product)

    def estimate_mean(self, x, **options):
        kernel = ic.Kernel(self._evaluate_pairs, 2, symmetric=True)
        result = ic.ustat(kernel, x, rng=RNG, workers=1, **options)
        assert not np.isnan(self.pair_product), "the stage did not evaluate the kernel"
        return result


def add_outlier(x):
    """Append a row whose pairs reach `EXTREME_VALUE`, so that the range is uninformative."""
    return np.r_[x, EXTREME_VALUE]


@ignore_convergence
@pytest.mark.parametrize(
    ("owner", "stage"),
    [
        (Problem, "check_symmetry"),
        (pilot, pilot.evaluate_probes.__name__),
        (pilot.Pilot, "_evaluate_anchors"),
    ],
    ids=["symmetry check", "probe", "pilot"],
)
def test_extreme_value_outside_the_net_increases_the_design_error(monkeypatch, owner, stage):
    kernel = ExtremePairKernel(monkeypatch, owner, stage)
    result = kernel.estimate_mean(add_outlier(UNIFORM), rtol=1e-3, max_evaluations=100_000)
    assert result.design == "net"
    # One such value among all evaluations shifts their mean by this much.
    assert result.design_error > 0.5 * EXTREME_VALUE / result.evaluations


@ignore_convergence
def test_extreme_value_in_the_rare_row_screen_increases_the_design_error(monkeypatch):
    kernel = ExtremePairKernel(monkeypatch, RareRowDetector, "_estimate_effects")
    result = kernel.estimate_mean(UNIFORM[:5000], rtol=1e-9, max_evaluations=2**20)
    assert result.design_error > 0.5 * EXTREME_VALUE / result.evaluations


def test_short_run_continues_after_an_extreme_value_with_an_outlier(monkeypatch):
    # The pair has a tiny weight, so its term is small although its value is extreme.
    kernel = ExtremePairKernel(monkeypatch, NetReplicates, "extend", pair_sum=1000.5)
    result = kernel.estimate_mean(np.r_[UNIFORM, 1000.0], atol=EXTREME_VALUE)
    assert result.converged and result.evaluations > 4 * result.history[0].evaluations


def test_a_net_does_not_converge_while_one_term_dominates(monkeypatch):
    kernel = ExtremePairKernel(monkeypatch, NetReplicates, "extend")
    with pytest.warns(ic.ConvergenceWarning):
        result = kernel.estimate_mean(UNIFORM, atol=EXTREME_VALUE, max_evaluations=100_000)
    assert result.design == "net" and result.design_error < EXTREME_VALUE / 100


def test_a_stratified_variance_from_one_difference_must_halve_the_tolerance(monkeypatch):
    def estimate_mean(atol):
        with monkeypatch.context() as patch:
            kernel = ExtremePairKernel(patch, ValueCache, "fill")
            return kernel.estimate_mean(UNIFORM, atol=atol, max_evaluations=8000)

    first_error = estimate_mean(EXTREME_VALUE).history[0].design_error
    result = estimate_mean(1.8 * first_error)
    assert result.design.startswith("stratified") and result.converged
    assert result.design_error <= 0.9 * first_error


@ignore_convergence
@pytest.mark.parametrize(
    ("design", "max_evaluations", "rare_count"), [("net", 100_000, 60), ("stratified", 8000, 200)]
)
def test_design_error_includes_products_of_rare_rows(design, max_evaluations, rare_count):
    """The sample has many single rare rows but hardly a pair, and pairs dominate the mean."""
    scores = 1 + UNIFORM
    scores[:rare_count] = 100 * len(scores) / rare_count
    exact = (scores.sum() ** 2 - scores @ scores) / (len(scores) * (len(scores) - 1))
    # Neither the rows nor their order reveal the scores.
    rows = np.random.default_rng(RNG).permutation(len(scores))
    scores = scores[rows]
    kernel = ic.Kernel(lambda a, b: scores[a] * scores[b], 2, symmetric=True, dtype=None)
    z_scores = []
    for seed in range(RNG, RNG + 5):
        options = {"rtol": 1e-3, "max_evaluations": max_evaluations, "rng": seed}
        result = ic.ustat(kernel, np.arange(len(scores)), **options)
        assert result.design.startswith(design)
        z_scores.append(abs(result.statistic - exact) / result.design_error)
    # Recombination is random, and misses in under 10% of runs. Without it, 99% of runs are far off.
    assert sum(z < 8 for z in z_scores) >= 2


@pytest.mark.parametrize("limit", [300, 40_000])
@pytest.mark.parametrize("columns", [1, 3])
def test_outlier_is_sampled_when_by_is_uninformative(limit, columns):
    rng = np.random.default_rng(0)
    x, by = rng.normal(size=200_000), rng.normal(size=(200_000, columns))
    x[7] = 1e6
    exact = ic.stats.gini_mean_difference(x).statistic
    for seed in range(5):
        options = {"by": by, "rtol": 0.3, "max_evaluations": limit, "rng": seed}
        with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
            result = ic.ustat(lambda a, b: abs(a - b), x, **options)
        assert abs(result.statistic - exact) < 4 * result.design_error


def make_rare_row_scores(size):
    """Return data, and a score function that is extreme on three interior rows."""
    x = np.random.default_rng(0).uniform(size=size)
    rare_rows = np.sort(x)[size // 3 : size // 3 + 3]
    return x, lambda t: t + 3000.0 * np.isin(t, rare_rows)


@pytest.mark.parametrize("option", ["clusters", "influence", "serial"])
def test_design_error_includes_extreme_values_from_row_passes(option):
    x, score = make_rare_row_scores(6000)
    value = np.arange(6000) // 20 if option == "clusters" else True
    exact = families.build_range_family((2,)).exact([score(x)])[0]
    for seed in range(10):
        result = ic.ustat(
            lambda a, b: abs(score(a) - score(b)), x, rtol=0.2, rng=seed, **{option: value}
        )
        assert abs(result.statistic - exact) < 8 * result.design_error


def test_stratified_design_error_includes_extreme_values_from_the_symmetry_check():
    x, checked = np.random.default_rng(0).uniform(size=200), []

    def evaluate_pairs(a, b):
        # The check comes first. Its first pair is the only one with a large value.
        checked.append(a[0] * b[0])
        return a + b + 1e5 * (a * b == checked[0])

    symmetric = ic.Kernel(evaluate_pairs, 2, symmetric=True)
    result = ic.ustat(symmetric, x, rtol=0.1, max_evaluations=30_000, rng=0)
    assert abs(result.statistic - (2 * x.mean() + 1e5 / 19_900)) <= 3 * result.design_error + 1e-9


@pytest.mark.parametrize("extreme_count", [1, 5, 300])
def test_subsample_estimates_the_total_of_extreme_values(extreme_count):
    rng, size = np.random.default_rng(0), 20_000
    values, center = rng.normal(size=(size, 2)), np.zeros(2)
    values[rng.choice(size, extreme_count, replace=False), 1] = 1000.0
    sampler = _core.net_sampler([[(size, 1.0, 0.0)]], (2,), size, 0)
    subsample = Subsample.from_sampler(None, sampler, values, center, np.full(size, 1 / size))
    square, uncertainty = subsample.estimate_unsampled_variance(
        center, np.full(2, 5.0), tuple_count=5000
    )
    term = 1000 / (size + 5000)
    # The selected tuples are split between the two values, and one more or less is an eighth.
    np.testing.assert_allclose(np.sqrt(square), [0, extreme_count * term], rtol=1 / 8 + 0.02)
    np.testing.assert_allclose(uncertainty, 2 * term * np.sqrt(square))
