"""The rank statistics of `icudo_rs.stats`, against other libraries and known values."""

import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import sklearn.metrics
from numpy.testing import assert_allclose

import icudo_rs as ic
from icudo_rs import stats

close = partial(assert_allclose, rtol=1e-10)


def draw_correlated(n, decimals=1, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return x.round(decimals), (x + rng.normal(size=n)).round(decimals), rng


# Sizes on both sides of the core's switch to parallel sorting; heavy, light and no ties.
GENERATED = [(50, 0), (3000, 1), (90_000, 1), (90_000, 4), (90_000, 15)]


@pytest.mark.parametrize(("n", "decimals"), GENERATED)
def test_kendall_matches_scipy(n, decimals):
    x, y, _ = draw_correlated(n, decimals)
    close(stats.kendall_tau(x, y).statistic, scipy.stats.kendalltau(x, y).statistic)


@pytest.mark.parametrize(("n", "decimals"), GENERATED)
def test_auc_matches_scikit_learn_and_delong(n, decimals):
    x, y, _ = draw_correlated(n, decimals)
    labels = y > 0.5
    result = stats.roc_auc(labels, x)
    close(result.statistic, sklearn.metrics.roc_auc_score(labels, x))
    close(result.standard_error, compute_delong(x[~labels], x[labels]))
    assert (result.design_error, result.efficiency, result.evaluations) == (0, 1, 0)


def compute_delong(negative, positive):
    n, m = len(negative), len(positive)
    pooled = scipy.stats.rankdata(np.concatenate([negative, positive]))
    of_negative = (pooled[:n] - scipy.stats.rankdata(negative)) / m
    of_positive = (pooled[n:] - scipy.stats.rankdata(positive)) / n
    return np.sqrt(of_negative.var(ddof=1) / n + of_positive.var(ddof=1) / m)


@pytest.mark.parametrize("seed", range(10))
def test_auc_has_delongs_error_on_five_rows(seed):
    x = draw_correlated(5, 0, seed)[0]
    close(
        stats.roc_auc([0, 0, 1, 1, 1], x).standard_error, compute_delong(x[:2], x[2:]), atol=1e-16
    )


@pytest.mark.parametrize(
    ("n", "decimals", "expected"),
    [
        (50, 0, 0.7003231017770598),
        (3000, 1, 0.7501301993403233),
        (3000, 3, 0.7497002927045282),
        (45_000, 2, 0.7524742914100795),
    ],
)
def test_concordance_matches_lifelines(n, decimals, expected):
    """Recorded from lifelines 0.30.3, as `concordance_index(time, y, event)`."""
    time, y, rng = draw_correlated(n, decimals)
    event = rng.random(n) < 0.6
    result = stats.concordance_index(time, event=event, risk=-y)
    close(result.statistic, expected)


def sum_absolute_differences(x, y):
    """The sum of abs(a − b) over all of x and y, in integer arithmetic."""
    y = np.sort(y)
    below, sums = np.searchsorted(y, x), np.concatenate([[0], y.cumsum()])
    return sum((x * (2 * below - len(y)) + sums[-1] - 2 * sums[below]).tolist())


@pytest.mark.parametrize("n", [50, 90_000])
def test_gini_and_energy_match_exact_fractions(n):
    rng = np.random.default_rng(1)
    x, y = rng.integers(10**6, size=n), rng.integers(10**5, 10**6, size=n + 7)
    within = [Fraction(sum_absolute_differences(v, v), len(v) * (len(v) - 1)) for v in (x, y)]
    close(stats.gini_mean_difference(x).statistic, float(within[0]))
    close(stats.gini_coefficient(x).statistic, float(within[0] * n / (2 * int(x.sum()))))
    energy = 2 * Fraction(sum_absolute_differences(x, y), n * len(y)) - sum(within)
    close(stats.energy_distance(x, y).statistic, float(energy))


@pytest.mark.parametrize(("n", "decimals"), [(50, 0), (1500, 1)])
def test_one_column_distance_statistics_match_dcor(n, decimals, dcor):
    x, y, _ = draw_correlated(n, decimals)
    # Two columns keep dcor on its naive algorithm, which needs no compiling.
    wide = [np.column_stack([v, 0 * v]) for v in (x, y)]
    for actual, reference in [
        (stats.distance_covariance_squared, dcor.u_distance_covariance_sqr),
        (stats.distance_correlation_squared, dcor.u_distance_correlation_sqr),
        (stats.energy_distance, partial(dcor.energy_distance, estimation_stat="u_statistic")),
    ]:
        result = actual(x, y)
        assert result.design == "exact (sorting)"
        close(result.statistic, reference(*wide))


def compute_loss_from_counts(loss, scores, grades):
    """The ranking loss from a table of counts by grade and score."""
    values, codes = np.unique(scores, return_inverse=True)
    counts = np.zeros((grades.max() + 1, len(values)))
    np.add.at(counts, (grades, codes), 1)
    pairs = counts.T @ (counts.cumsum(axis=0) - counts)
    margin = values[:, None] - values
    losses = np.maximum(0, 1 - margin) if loss == "hinge" else np.logaddexp(0, -margin)
    return (pairs * losses).sum() / pairs.sum()


@pytest.mark.parametrize("count", [2, 3, 40])
@pytest.mark.parametrize(("loss", "n"), [("hinge", 300), ("logistic", 300), ("hinge", 90_000)])
def test_ranking_loss_matches_a_table_of_counts(loss, n, count):
    scores, y, _ = draw_correlated(n)
    grades = y.argsort().argsort() * count // n
    result = stats.ranking_loss(scores, 2.5 * grades - 1, loss=loss, efficiency=1)
    close(result.statistic, compute_loss_from_counts(loss, scores, grades))


@pytest.mark.parametrize(
    "fractions",
    [[0.5, 0.5], [0.5, 0.3, 0.15, 0.05], [0.998, 0.0015, 0.0005], [0.01] * 100],
    ids=["two", "four", "rare", "many"],
)
@pytest.mark.parametrize("outliers", [0, 3])
def test_sampled_logistic_loss_lies_within_its_design_error(fractions, outliers):
    rng = np.random.default_rng(2)
    grades = rng.choice(len(fractions), size=600_000, p=fractions)
    scores = (rng.normal(size=len(grades)) + 2 * grades / len(fractions)).round(2)
    scores[:outliers] = 1e5
    result = stats.ranking_loss(scores, grades, loss="logistic", rng=0)
    assert result.converged
    assert 0 < result.evaluations < 2**24
    error = result.statistic - compute_loss_from_counts("logistic", scores, grades)
    assert abs(error) <= 4 * result.design_error + 1e-12


def make_calls(n=200):
    x, y, rng = draw_correlated(n)
    event, grades = rng.random(n) < 0.7, np.digitize(y, [-1, 1])
    # Past 2⁵³, where float64 would tie them all.
    big_x, big_y = (2**62 + np.rint(10 * v).astype(np.int64) for v in (x, y))
    return {
        "gini": (stats.gini_mean_difference, [x], {}),
        "gini coefficient": (stats.gini_coefficient, [np.exp(x)], {}),
        "tau-a": (stats.kendall_tau, [x, y], {"variant": "a"}),
        "tau-b": (stats.kendall_tau, [x, y], {}),
        "auc": (stats.roc_auc, [y > 0, x], {}),
        "vus": (stats.vus, [x[grades == grade] for grade in range(3)], {}),
        "concordance": (stats.concordance_index, [x], {"event": event, "risk": y}),
        "hinge": (stats.ranking_loss, [x, grades], {}),
        "logistic": (stats.ranking_loss, [x, grades], {"loss": "logistic"}),
        "hinge of two": (stats.ranking_loss, [x, y > 0], {}),
        "big tau-a": (stats.kendall_tau, [big_x, big_y], {"variant": "a"}),
        "big tau-b": (stats.kendall_tau, [big_x, big_y], {}),
        "big auc": (stats.roc_auc, [y > 0, big_x], {}),
        "big vus": (stats.vus, [big_x[grades == grade] for grade in range(3)], {}),
        "big concordance": (stats.concordance_index, [big_x], {"event": event, "risk": big_y}),
    }


@pytest.mark.parametrize("name", make_calls())
@pytest.mark.parametrize("design", ["net", "random", "icudo"])
def test_named_designs_sample_the_same_statistic(name, design):
    function, arguments, options = make_calls()[name]
    exact = function(*arguments, **options)
    sampled = function(*arguments, **options, design=design, efficiency=0.95, rng=0)
    assert exact.design.startswith("exact")
    assert design in sampled.design
    assert abs(sampled.statistic - exact.statistic) < 4.5 * sampled.design_error


@pytest.mark.parametrize("name", [name for name in make_calls() if not name.startswith("big")])
def test_the_options_of_ustat_apply(name):
    function, arguments, options = make_calls(1000)[name]
    call = partial(function, *arguments, **options, design="net", rng=0, progress=False)
    loose = call(atol=0.02, workers=1)
    assert 0 < loose.design_error <= 0.02
    with ThreadPoolExecutor(2) as executor:
        assert call(atol=0.02, executor=executor).statistic == loose.statistic
    relative = call(rtol=0.01)
    assert 0 < relative.design_error <= 0.01 * abs(relative.statistic)
    with pytest.warns(ic.ConvergenceWarning, match="max_evaluations"):
        assert call(atol=1e-9, max_evaluations=2000).evaluations <= 2000
    with pytest.warns(ic.ConvergenceWarning, match="max_seconds"):
        call(atol=1e-9, max_seconds=1e-9)
    assert call(efficiency=1).design_error == 0
    with pytest.raises(TypeError, match="'tolerance'"):
        call(tolerance=1)


@pytest.mark.parametrize(
    ("kernel", "columns"),
    [("gini", [0]), ("variance", [0]), ("distance", [0]), ("kendall", [slice(2)]),
     ("auc", [0, 1]), ("ranking_loss", [0, 1])],
)  # fmt: skip
def test_built_in_kernels_take_the_closed_forms(kernel, columns):
    table = np.random.default_rng(4).normal(size=(200_000, 2))
    kernel, samples = getattr(ic.kernels, kernel)(), [table[:, column] for column in columns]
    result = ic.ustat(kernel, *samples)
    assert (result.evaluations, result.design_error) == (0, 0)
    assert ic.complete(kernel, *samples) == result.statistic


@pytest.mark.parametrize("name", [name for name in make_calls() if name.startswith("big")])
def test_integers_past_float64_keep_their_order(name):
    big, small = (
        f(*a, **o) for f, a, o in (make_calls()[name], make_calls()[name.removeprefix("big ")])
    )
    assert (big.statistic, big.standard_error) == (small.statistic, small.standard_error)


@pytest.mark.parametrize("name", ["gini coefficient", "tau-b", "concordance", "hinge"])
def test_the_delta_method_matches_the_jackknife_of_the_ratio(name):
    function, arguments, options = make_calls(300)[name]

    def without(row):
        is_retained = {key: np.delete(value, row) for key, value in options.items()}
        return function(*(np.delete(value, row) for value in arguments), **is_retained).statistic

    jackknife = np.sqrt(299 * np.var([without(row) for row in range(300)]))
    # The two differ by the ratio's curvature: a few times the largest row's fraction of the sums.
    assert_allclose(function(*arguments, **options).standard_error, jackknife, rtol=0.05)


def compute_null_hinge_loss():
    return scipy.stats.norm(scale=np.sqrt(2)).expect(lambda d: 1 - d, ub=1)


# A statistic of x, of y = x + noise and of unrelated uniform numbers, and its population value.
POPULATIONS = {
    "gini": (lambda x, y, u: stats.gini_mean_difference(x), 2 / np.sqrt(np.pi)),
    "gini coefficient": (lambda x, y, u: stats.gini_coefficient(-np.log(u)), 1 / 2),
    "tau-b": (lambda x, y, u: stats.kendall_tau(x, y), 1 / 2),
    "auc": (lambda x, y, u: stats.roc_auc(y > 0, x), 5 / 6),
    "vus": (lambda x, y, u: stats.vus(*x.reshape(3, -1)), 1 / 6),
    "concordance": (lambda x, y, u: stats.concordance_index(x, event=u < 0.6, risk=y), 1 / 4),
    "hinge": (lambda x, y, u: stats.ranking_loss(x, u // 0.25), compute_null_hinge_loss()),
}


@pytest.mark.parametrize("name", POPULATIONS)
def test_intervals_cover_the_population_value(name):
    statistic, truth = POPULATIONS[name]
    rng, trials, covered = np.random.default_rng(5), 1000, 0
    for _ in range(trials):
        x, noise = rng.normal(size=(2, 600))
        low, high = statistic(x, x + noise, rng.random(600)).confidence_interval()
        covered += low < truth < high
    assert abs(covered / trials - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / trials)


def test_counts_do_not_overflow():
    x = np.arange(200_000) % 2
    result = stats.kendall_tau(x, x)
    assert (result.statistic, result.standard_error) == (1, 0)
    close(stats.gini_mean_difference(np.arange(300_000)).statistic, 300_001 / 3)
    assert stats.vus(*np.arange(32 * 5000).reshape(32, -1)).statistic == 1


def test_small_distance_cases():
    x = np.array([0, 1, 3, 7]) * 10**9
    close(stats.distance_correlation_squared(x, x).statistic, 1)
    assert stats.mean_distance(1e9 + np.array([0, 1, 3])).statistic == 2
    assert stats.energy_distance([0, 2], [1, 3]).statistic == -1


def test_ties():
    close(stats.kendall_tau([1, 1, 2, 3], [1, 2, 2, 3], variant="a").statistic, 2 / 3)
    close(stats.kendall_tau([1, 1, 2, 3], [1, 2, 2, 3]).statistic, 0.8)
    assert stats.roc_auc([0, 1], [0.0, -0.0]).statistic == 0.5
    assert stats.vus([1], [1, 2]).statistic == 0.75
    assert stats.concordance_index([5, 5], event=[0, 1], risk=[1, 2]).statistic == 1


def test_missing_values():
    labels, scores = [0, 0, 0, 1, 1], [1, np.nan, 3, 2, 4]
    with pytest.raises(ValueError, match=r"y_score.*nan_policy"):
        stats.roc_auc(labels, scores)
    assert stats.roc_auc(labels, scores, nan_policy="omit").statistic == 0.75


def test_constant_data():
    result = stats.gini_mean_difference([7] * 6)
    assert (result.statistic, result.standard_error) == (0, 0)
    assert stats.kendall_tau([7] * 6, range(6), variant="a").statistic == 0


def test_direction():
    assert stats.concordance_index([1, 2, 3], event=[1, 1, 1], risk=[9, 5, 2]).statistic == 1
    assert stats.roc_auc([0, 0, 1, 1], [50, 70, 60, 80]).statistic == 0.75
    assert stats.roc_auc(["b", "b", "a", "a"], [50, 70, 60, 80]).statistic == 0.25


def test_a_read_only_buffer():
    assert stats.gini_mean_difference(np.frombuffer(np.array([0.0, 1, 3]).tobytes())).statistic == 2


def test_dates_and_ordered_categories():
    days = np.array(["2020-01-03", "2020-01-01", "2020-01-02"], dtype="datetime64[D]")
    sizes = pd.Categorical(["large", "small", "medium"], ["small", "medium", "large"], ordered=True)
    assert stats.kendall_tau(days, sizes).statistic == 1
    assert stats.concordance_index(days, event=[1, 1, 1], risk=sizes).statistic == 0
    assert stats.ranking_loss([2, 0, 1], sizes).statistic == 0


def convert_to_ordered_types(ranks):
    """The numbers 0 to 9 in types that float64 cannot hold, or in which it would misorder them."""
    labels = [7, 3, 9, 0, 1, 8, 2, 6, 4, 5]
    return {
        "int64": 2**62 + ranks,
        "uint64": np.uint64(2**63 - 5) + ranks.astype(np.uint64),
        "python": [2**70 + int(rank) for rank in ranks],
        "long double": 1 + ranks * np.finfo(np.longdouble).eps,
        "dates": np.datetime64("2020-01-01", "ns") + ranks,
        "number categories": pd.Categorical.from_codes(ranks, labels, ordered=True),
        "text categories": pd.Categorical.from_codes(ranks, [*map(str, labels)], ordered=True),
    }


RANKED = {
    "kendall_tau": stats.kendall_tau,
    "roc_auc": lambda x, y: stats.roc_auc(np.arange(40) % 2, x),
    "vus": stats.vus,
    "concordance": lambda x, y: stats.concordance_index(x, event=np.arange(40) % 3 > 0, risk=y),
    "ranking_loss": lambda x, y: stats.ranking_loss(np.arange(40) / 9, y),
    "kernels.kendall": lambda x, y: ic.ustat(ic.kernels.kendall(), ic.Sample(x, y)),
    "kernels.auc": partial(ic.complete, ic.kernels.auc()),
    "kernels.auc, V": partial(ic.complete, ic.kernels.auc(), distinct=False),
    "kernels.lehmann": partial(ic.complete, ic.kernels.lehmann()),
}


@pytest.mark.parametrize("name", RANKED)
def test_every_ordered_type_keeps_its_order(name):
    x, y = np.random.default_rng(3).integers(10, size=(2, 40))
    expected = float(RANKED[name](x, y))
    for kind, other_x in convert_to_ordered_types(x).items():
        close(
            float(RANKED[name](other_x, convert_to_ordered_types(y)[kind])), expected, err_msg=kind
        )


def test_samples_of_different_types_share_one_order():
    big, floats = 2**62 + np.array([-1, 0, 1]), np.array([0.5, 2.0**62])
    close(ic.complete(ic.kernels.auc(), floats, big), 4.5 / 6)
    close(stats.vus(floats, big).statistic, 4.5 / 6)
    with pytest.raises(TypeError, match="cannot be ranked together"):
        ic.complete(ic.kernels.auc(), big.astype("datetime64[ns]"), big)


def test_any_byte_but_zero_is_true():
    x, y, rng = draw_correlated(20_000)
    odd = rng.choice(np.array([0, 1, 2, 255], np.uint8), len(x))
    for call in (
        lambda flags: stats.concordance_index(x, event=flags, risk=y),
        lambda flags: stats.roc_auc(flags, x),
        lambda flags: stats.kendall_tau(flags, x),
    ):
        assert call(odd.view(bool)).statistic == call(odd > 0).statistic


def test_standard_error_from_one_row_is_unknown():
    x, y, _ = draw_correlated(100)
    one = np.arange(100) == np.argsort(x)[30]
    assert stats.concordance_index(x, event=one, risk=y).standard_error == np.inf
    assert stats.kendall_tau(one, y).standard_error == np.inf
    assert stats.roc_auc(one, y).standard_error == np.inf


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_a_variance_out_of_range_is_unknown_and_not_zero(scale):
    x = np.exp(draw_correlated(50)[0])
    result = stats.gini_coefficient(scale * x)
    close(result.statistic, stats.gini_coefficient(x).statistic)
    assert result.standard_error == np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stats.concordance_index([5] * 3, event=[1] * 3, risk=[1, 2, 3]), "comparable"),
        (lambda: stats.concordance_index([1, 2], event=[0, 0], risk=[1, 2]), "comparable"),
        (lambda: stats.concordance_index([1, 2], event=[0, 1], risk=[1, 2]), "comparable"),
        (lambda: stats.concordance_index([1, 2], event=[1, 2], risk=[1, 2]), "event must hold"),
        (lambda: stats.roc_auc([1, 1, 1], [1, 2, 3]), "y_true has only one class"),
        (lambda: stats.roc_auc([0, 1, 2], [1, 2, 3]), "exactly two classes"),
        (lambda: stats.kendall_tau([1, 2, 3], [4, 4, 4]), "y is constant"),
        (lambda: stats.kendall_tau([1], [2]), "too few rows"),
        (lambda: stats.kendall_tau([1, 2], [1, 2], variant="c"), "variant"),
        (lambda: stats.gini_mean_difference([1]), "too few rows"),
        (lambda: stats.gini_coefficient([-1, 0, 1]), "mean of zero"),
        (lambda: stats.gini_coefficient([0.1, 0.2, -0.3]), "mean of zero"),
        (lambda: stats.roc_auc(range(257), range(257)), "but has 257"),
        (lambda: stats.vus([[1, 2], [3, 4]]), "its own argument"),
        (lambda: stats.ranking_loss([1, 2], [3, 3]), "grades has only one value"),
        (lambda: stats.ranking_loss([1, 2], [0, 1], loss="square"), "loss"),
    ],
)
def test_invalid_arguments_raise_specific_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_real_data(flights, diamonds):
    exactly = partial(assert_allclose, rtol=2e-12)
    delays = flights["dep_delay"], flights["arr_delay"]
    exactly(stats.kendall_tau(*delays, variant="a").statistic, 0.460090594269)
    exactly(ic.complete(ic.kernels.kendall(), ic.Sample(*delays)), 0.460090594269)
    exactly(stats.kendall_tau(*delays).statistic, 0.472255464308)
    exactly(stats.gini_mean_difference(flights["arr_delay"]).statistic, 39.2282180482)
    two = flights[flights["origin"].isin(["EWR", "LGA"])]
    exactly(stats.roc_auc(two["origin"] == "EWR", two["arr_delay"]).statistic, 0.527058894876)
    exactly(stats.kendall_tau(diamonds["carat"], diamonds["price"]).statistic, 0.834104910711)


@pytest.mark.skipif(sys.platform == "win32", reason="os.kill ends the process there")
def test_interrupt_cancels_exact_computation():
    scores = draw_correlated(10**6, 15)[0]
    timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            stats.ranking_loss(scores, np.arange(10**6) % 3, loss="logistic", efficiency=1)
    finally:
        timer.cancel()
    assert stats.gini_mean_difference([0, 1, 3]).statistic == 2


@pytest.mark.parametrize("decimals", [1, 15], ids=["ties", "only copies tie"])
def test_kendall_with_counts_is_that_of_repeated_rows(decimals):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 3000)).cumsum(axis=0).round(decimals)
    counts = rng.integers(1, 4, len(x))
    actual = stats.kendall_tau(x, y, counts=counts)
    expected = stats.kendall_tau(x.repeat(counts), y.repeat(counts))
    assert actual.statistic == pytest.approx(expected.statistic, rel=1e-11)
    assert actual.standard_error == pytest.approx(expected.standard_error, rel=1e-9)
