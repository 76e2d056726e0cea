"""The two-sample, independence and symmetry tests."""

import itertools
import pickle
import warnings

import numpy as np
import pytest

import icudo_rs as ic
from calibration import hypothesis_tests as calibration
from icudo_rs import stats
from tests import reference_distances as reference_impl

TWO_SAMPLE = ["mmd", "energy", "lehmann"]
INDEPENDENCE = ["hsic", "dcov"]
PERMUTATION_TESTS = [(stats.two_sample_test, name) for name in TWO_SAMPLE] + [
    (stats.independence_test, name) for name in INDEPENDENCE
]


def draw_normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape)


def compute_reference_statistic(name, x, y, bandwidth=None):
    if name == "lehmann":
        return ic.complete(ic.kernels.lehmann(), x, y)
    pooled = np.concatenate([x, y]) if name in TWO_SAMPLE else None
    x, y = (z / (z if pooled is None else pooled).std(axis=0) for z in (x, y))
    if name == "hsic":
        return reference_impl.compute_hsic(
            *(
                reference_impl.compute_gram_matrix(
                    "gaussian", z, z, reference_impl.compute_median_distance(z)
                )
                for z in (x, y)
            )
        )
    if name == "mmd":
        return reference_impl.compute_mmd(
            x, y, "gaussian", reference_impl.compute_median_distance(x, y)
        )
    return (
        reference_impl.compute_energy_distance(x, y)
        if name == "energy"
        else reference_impl.compute_distance_covariance(x, y)
    )


# The sizes cover single rows, bins with a remainder, tiled sums, and unpermuted rows.
@pytest.mark.parametrize(("m", "n"), [(2, 2), (9, 30), (101, 70), (333, 401), (900, 17), (5, 700)])
@pytest.mark.parametrize("name", ["mmd", "energy"])
def test_the_two_sample_statistic_uses_every_row(name, m, n, simd_level):
    x, y = draw_normal(m, 3), draw_normal(n, 3, seed=1) + 0.3
    result = stats.two_sample_test(x, y, statistic=name, n_resamples=9, rng=0)
    assert result.statistic == pytest.approx(compute_reference_statistic(name, x, y), rel=1e-10)
    assert result.parameters["rows"] == (m, n) and not result.thinned


@pytest.mark.parametrize(("m", "n"), [(2, 2), (9, 30), (81, 60), (300, 3)])
def test_lehmann_statistic_matches_the_kernel(m, n, simd_level):
    x, y = draw_normal(m), 2 * draw_normal(n, seed=1)
    result = stats.two_sample_test(x, y, statistic="lehmann", n_resamples=40, rng=0)
    assert result.statistic == pytest.approx(
        compute_reference_statistic("lehmann", x, y), rel=1e-12
    )


def test_lehmanns_ties_count_as_if_broken_at_random():
    x, y = np.array([0, 1, 1]), np.array([1, 1, 2])
    tie_broken_values = [
        compute_reference_statistic("lehmann", x + np.r_[0, shifts[:2]], y + np.r_[shifts[2:], 0])
        for shifts in itertools.permutations([0.1, 0.2, 0.3, 0.4])
    ]
    for offset in (0, 2**60):
        actual = stats.two_sample_test(x + offset, y + offset, statistic="lehmann").statistic
        assert actual == pytest.approx(np.mean(tie_broken_values))


@pytest.mark.parametrize("n", [4, 64, 65, 101, 385, 1003])
@pytest.mark.parametrize("name", INDEPENDENCE)
def test_the_independence_statistic_uses_every_row(name, n):
    x = draw_normal(n, 2)
    y = x[:, :1] ** 2 + draw_normal(n, 9)
    result = stats.independence_test(x, y, statistic=name, n_resamples=9, rng=0)
    assert result.statistic == pytest.approx(compute_reference_statistic(name, x, y), rel=1e-10)


@pytest.mark.parametrize(("test", "name"), PERMUTATION_TESTS)
def test_small_samples_draw_from_all_permutations(test, name):
    x, y = draw_normal(4), draw_normal(4, seed=1)
    if name in INDEPENDENCE:
        null_values = [
            compute_reference_statistic(name, x, y[list(order)])
            for order in itertools.permutations(range(4))
        ]
    else:
        pooled = np.r_[x, y]
        splits = map(list, itertools.combinations(range(8), 4))
        null_values = [
            compute_reference_statistic(name, pooled[rows], np.delete(pooled, rows))
            for rows in splits
        ]
    result = test(x, y, statistic=name, n_resamples=9999, rng=0)
    differences = abs(np.subtract.outer(result.null_distribution, null_values))
    assert differences.min(axis=0).max() < 1e-12 and differences.min(axis=1).max() < 1e-12
    exact = np.mean(np.array(null_values) > null_values[0] - 1e-12)
    assert result.pvalue == pytest.approx(exact, abs=4 * 0.005)


@pytest.mark.parametrize("n", [101, 701])
@pytest.mark.parametrize(("test", "name"), PERMUTATION_TESTS[:2] + PERMUTATION_TESTS[3:])
def test_permuted_bins_give_the_statistic_of_the_permuted_rows(test, name, n, monkeypatch):
    """With rows in their own order and bins reversed, the permuted data are known."""

    def reverse_bins(statistics, units, *_):
        return statistics(np.array([np.arange(units), np.arange(units)[::-1]]))

    module = "icudo_rs.stats._" + ("independence_test" if name in INDEPENDENCE else "bins")
    monkeypatch.setattr(f"{module}.draw_shuffled_indices", lambda n, *_: np.arange(n))
    monkeypatch.setattr(f"icudo_rs.stats._{test.__name__}.resample", reverse_bins)
    x, y = draw_normal(n, 2), draw_normal(n, 2, seed=1)
    result = test(x, y, statistic=name)
    size = result.parameters["bin_size"]
    binned_count = n // size * size
    if name in INDEPENDENCE:
        y[:binned_count] = y[:binned_count].reshape(-1, size, 2)[::-1].reshape(-1, 2)
    else:
        x[:binned_count], y[:binned_count] = y[:binned_count].copy(), x[:binned_count].copy()
    assert size > 1 and binned_count < n
    assert result.null_distribution[0] == pytest.approx(
        compute_reference_statistic(name, x, y), rel=1e-9
    )


@pytest.mark.parametrize("limit", [None, 5000])
@pytest.mark.parametrize(("test", "name"), PERMUTATION_TESTS)
def test_p_values_are_never_zero(test, name, limit):
    x = np.arange(30 if limit is None else 3000)
    result = test(
        x, x + 100 * len(x) // 30, statistic=name, n_resamples=99, max_evaluations=limit, rng=0
    )
    assert result.pvalue == 0.01
    assert result.thinned == (limit is not None)
    assert result.evaluations <= (limit or 6000)
    assert ("raise max_evaluations" in repr(result)) == result.thinned


def test_the_p_value_of_symmetry_is_never_zero():
    result = stats.symmetry_test(np.exp(3 * draw_normal(50_000)), rng=0)
    assert 0 < result.pvalue < 1e-300 and result.statistic < 0
    assert result.null_distribution is None


@pytest.mark.parametrize("n", [10, 100, 700])
@pytest.mark.parametrize(("test", "name"), PERMUTATION_TESTS)
def test_values_that_tie_up_to_rounding_count_as_ties(test, name, n):
    constant = np.full(n, 0.1)
    assert test(constant, constant, statistic=name, rng=0).pvalue == 1
    # The statistic does not depend on the outlier's position.
    with_outlier = np.r_[constant[1:], 0.7]
    other = np.arange(n) % 2 / 3 if name in INDEPENDENCE else constant
    assert test(with_outlier, other, statistic=name, rng=0).pvalue == 1


@pytest.mark.parametrize("distribution", ["normal", "skewed", "mostly zero"])
def test_symmetry_standard_error_with_small_max_evaluations(distribution):
    x = draw_normal(20_000)
    x = {"normal": x, "skewed": np.exp(x), "mostly zero": x * (abs(x) > 2.5)}[distribution]
    expected = ic.ustat(ic.kernels.symmetry(), x, efficiency=0.999, rng=0).sampling_error
    for seed in range(5):
        actual = stats.symmetry_test(x, max_evaluations=2**13, rng=seed)
        assert actual.evaluations <= 2**13
        # The reported error also holds the design error of so few tuples.
        with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
            design = ic.ustat(
                ic.kernels.symmetry(), x, max_evaluations=2**13, rng=seed
            ).design_error
        assert actual.parameters["standard_error"] == pytest.approx(np.hypot(expected, design), 0.1)


def test_symmetry_pvalue_is_one_without_a_standard_error():
    assert stats.symmetry_test([7] * 20).pvalue == stats.symmetry_test([0, 1, 5]).pvalue == 1


@pytest.mark.parametrize("name", TWO_SAMPLE)
@pytest.mark.parametrize("swap", [False, True])
def test_very_unequal_samples(name, swap):
    samples = [draw_normal(12) + 3, np.sort(draw_normal(10**6))][:: -1 if swap else 1]
    result = stats.two_sample_test(*samples, statistic=name, max_evaluations=2 * 10**6, rng=0)
    assert result.pvalue == 0.001
    assert result.parameters["rows"][swap] == 12


def exceeds_level(pvalues):
    """Return whether the rejection rate exceeds 5% by over 3 standard errors.

    With 900 trials, a doubled level does so with probability 0.997.
    """
    return np.mean(np.less_equal(pvalues, 0.05)) > 0.05 + 3 * np.sqrt(0.05 * 0.95 / len(pvalues))


@pytest.mark.parametrize("kind", calibration.INPUTS)
@pytest.mark.parametrize("name", calibration.TESTS)
def test_level_on_independent_rows(name, kind):
    rng, trials = np.random.default_rng(0), 900
    data = (calibration.draw_null_data(name, kind, rng) for _ in range(trials))
    actual = np.array([calibration.compute_pvalue(name, *arguments, rng) for arguments in data])
    assert not exceeds_level(actual)
    if kind != "heavy ties":
        # Halved p-values are those of a test with twice the level.
        assert exceeds_level(actual / 2)


@pytest.mark.parametrize("limit", [None, 10**5])
@pytest.mark.parametrize(("test", "name"), PERMUTATION_TESTS)
def test_results_are_bit_identical_across_worker_counts(test, name, limit):
    x, y = draw_normal(2, 900)
    one, three = (
        test(x, y, statistic=name, max_evaluations=limit, rng=1, workers=w) for w in (1, 3)
    )
    copy = pickle.loads(pickle.dumps(three))
    assert (one.statistic, one.pvalue) == (copy.statistic, copy.pvalue)
    assert np.array_equal(one.null_distribution, copy.null_distribution)
    assert one.null_distribution.shape == (999,)


X = draw_normal(9, 2)


@pytest.mark.parametrize(
    ("test", "arguments", "options", "message"),
    [
        (stats.two_sample_test, (X, X[:1]), {}, "y has too few rows"),
        (stats.two_sample_test, (X, X), {"statistic": "hsic"}, "statistic must be"),
        (stats.two_sample_test, (X, X), {"statistic": "lehmann"}, "x must be a single column"),
        (stats.two_sample_test, (X, X), {"statistic": "energy", "bandwidth": 1}, "takes no kernel"),
        (stats.two_sample_test, (X, X), {"n_resamples": 0}, "n_resamples"),
        (stats.two_sample_test, (X, X), {"max_evaluations": 5}, "max_evaluations must be at least"),
        (stats.independence_test, (X[:3], X[:3]), {}, "too few rows"),
        (stats.independence_test, (X, np.where(X > 1, np.nan, X)), {}, "y.*nan_policy"),
        (stats.symmetry_test, (X,), {}, "x must be a single column"),
        (stats.symmetry_test, ([1, 2],), {}, "x has too few rows"),
    ],
)
def test_invalid_arguments_raise_specific_errors(test, arguments, options, message):
    with pytest.raises(ValueError, match=message):
        test(*arguments, **options)
