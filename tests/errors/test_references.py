"""Values and errors against other libraries, known values and the bootstrap."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import survival
from scipy.fft import dct
from sklearn.metrics import roc_auc_score

import icudo_rs as ic
from benchmarks.rivals import compute_delong_difference
from examples import datasets
from icudo_rs import stats

RESAMPLES = 400
# Of a bootstrap's standard deviation, the standard error is 1 / √(2 · 400), or 3.5%.
BOOTSTRAP_TOLERANCE = 0.1


def approximate(value):
    return pytest.approx(value, rel=1e-9)


def draw_survival_data(seed, n=300):
    rng = np.random.default_rng(seed)
    risk = rng.normal(size=n).round(1)
    return rng.exponential(np.exp(-risk)).round(1) + 0.1, rng.random(n) < 0.7, risk, rng


@pytest.fixture(scope="module")
def flights():
    return datasets.load_flights().sort_values(["date", "sched_dep_time"], kind="stable")


def test_small_known_values():
    assert stats.roc_auc([0, 0, 1, 1], [1, 3, 2, 4], weights=[1, 2, 3, 4]).statistic == approximate(
        5 / 7
    )
    for options, expected in [({"weights": [1, 2, 3]}, 23 / 11), ({"counts": [1, 2, 3]}, 23 / 15)]:
        assert stats.gini_mean_difference([0, 1, 3], **options).statistic == approximate(expected)
        assert ic.complete(lambda a, b: abs(a - b), [0, 1, 3], **options) == approximate(expected)
    y, a, b = [0] * 4 + [1] * 4, [1, 2, 5, 7, 3, 4, 6, 8], [1, 2, 3, 6, 4, 5, 7, 8]
    gain = ic.compare(*(stats.roc_auc(y, s, influence=True) for s in (b, a)), paired=True)
    assert (gain.statistic, gain.standard_error) == approximate((0.1875, 0.1350154312168304))


@pytest.mark.parametrize("n", [30, 20_000])
def test_a_paired_difference_of_aucs_has_delongs_error(n):
    rng = np.random.default_rng(n)
    y = rng.random(n) < 0.3
    a, b = (y + rng.normal(size=n) + rng.normal(size=(2, n))).round(1)
    gain = ic.compare(*(stats.roc_auc(y, s, influence=True) for s in (a, b)), paired=True)
    assert (gain.statistic, gain.standard_error) == approximate(compute_delong_difference(y, a, b))


def test_the_auc_over_its_error_is_the_brunner_munzel_statistic():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=40).round(1), rng.normal(0.5, 2, 25).round(1)
    test = stats.roc_auc(np.arange(65) >= 40, np.r_[x, y]).test(0.5)
    ratio = (test.statistic - 0.5) / test.parameters["standard_error"]
    assert abs(ratio) == approximate(abs(scipy.stats.brunnermunzel(x, y).statistic))


@pytest.mark.parametrize("n", [50, 30_000])
def test_weighted_and_multi_class_auc_match_scikit_learn(n):
    rng = np.random.default_rng(n)
    y, weights = rng.permutation(n) % 7 // 2, rng.lognormal(size=n)
    scores = rng.multinomial(12, [0.25] * 4, n) + 2 * np.eye(4)[y]
    scores, labels = scores / 14, np.array(["ant", "bee", "cat", "dog"])[y]
    actual = stats.roc_auc(y == 1, scores[:, 1], weights=weights)
    assert actual.statistic == approximate(
        roc_auc_score(y == 1, scores[:, 1], sample_weight=weights)
    )
    for average, sample_weight in [("ovr", None), ("ovo", None), ("ovr", weights)]:
        actual = stats.roc_auc(labels, scores, multi_class=average, weights=sample_weight)
        expected = roc_auc_score(labels, scores, multi_class=average, sample_weight=sample_weight)
        assert actual.statistic == approximate(expected)
        assert actual.parameters == {"classes": ("ant", "bee", "cat", "dog")}
        with np.errstate(divide="ignore"):
            logs = pd.DataFrame(np.log(scores))
        assert stats.roc_auc(labels, logs, multi_class=average, weights=sample_weight) == actual


@pytest.mark.parametrize(
    ("seed", "tau", "expected"),
    [(0, None, 0.7007334171956437), (1, 0.5, 0.7162708797601468), (2, 3.0, 0.7402311013157692)],
)
def test_uno_matches_scikit_survival_on_untied_times(seed, tau, expected):
    """Recorded from scikit-survival 0.28.0, as `concordance_index_ipcw(data, data, risk, tau)`."""
    rng = np.random.default_rng(seed)
    risk = rng.normal(size=300).round(1)
    time, event = rng.exponential(np.exp(-risk)), rng.random(300) < 0.7
    actual = stats.concordance_index(time, event=event, risk=risk, ipcw=True, tau=tau)
    assert actual.statistic == approximate(expected)


@pytest.mark.parametrize("tau", [None, 0.5, 3.0])
@pytest.mark.parametrize("seed", range(3))
def test_uno_accepts_durations(seed, tau):
    time, event, risk, _ = draw_survival_data(seed)
    actual = stats.concordance_index(time, event=event, risk=risk, ipcw=True, tau=tau)
    days = pd.to_timedelta(np.rint(time * 10), "D")
    limit = tau and pd.Timedelta(days=tau * 10)
    assert stats.concordance_index(days, event=event, risk=risk, ipcw=True, tau=limit) == actual


def test_uno_takes_every_row_option():
    time, event, risk, rng = draw_survival_data(3, 60)
    counts = rng.integers(0, 4, 60)

    def estimate_uno(rows=slice(None), **options):
        return stats.concordance_index(
            time[rows], event=event[rows], risk=risk[rows], ipcw=True, tau=2, **options
        )

    actual, expected = estimate_uno(counts=counts), estimate_uno(np.repeat(np.arange(60), counts))
    assert actual.confidence_interval() == approximate(expected.confidence_interval())
    assert estimate_uno(clusters=np.arange(60)).standard_error == approximate(
        estimate_uno().standard_error
    )
    weights = rng.lognormal(size=60)
    slopes = [
        (
            estimate_uno(weights=weights * (1 + step)).statistic
            - estimate_uno(weights=weights * (1 - step)).statistic
        )
        for step in 1e-5 * np.eye(60)
    ]
    influence = estimate_uno(weights=weights, influence=True).influence
    assert influence == pytest.approx(np.divide(slopes, 2e-5), abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_weighted_and_clustered_concordance_match_the_survival_package(seed):
    time, event, risk, rng = draw_survival_data(seed)
    weights, clusters, n = rng.lognormal(size=300), rng.permutation(300) % 30, 300
    data = {"t": time.tolist(), "e": event.astype(int).tolist(), "x": risk.tolist()}
    # That package has no factor for small samples.
    factors = {
        "weights": n * (n - 1) / (n - 2) ** 2,
        "clusters": ((n - 1) / (n - 2)) ** 2 * 30 / 29,
    }
    for name, theirs, values in [
        ("weights", "weights", weights),
        ("clusters", "cluster", clusters),
    ]:
        fit = survival.concordance(
            "Surv(t, e) ~ x", data, reverse=True, **{theirs: values.tolist()}
        )
        actual = stats.concordance_index(time, event=event, risk=risk, **{name: values})
        assert actual.statistic == approximate(fit.concordance)
        assert actual.standard_error**2 == approximate(fit.var * factors[name])


def test_flights_errors_depend_on_the_sampling_scheme(flights):
    delays, days = flights["arr_delay"], flights["date"]
    # Delays follow the seasons, so the serial error uses few cosines and is near that of months.
    months = stats.gini_mean_difference(delays, clusters=flights["month"], influence=True)
    squares = len(delays) * dct(months.influence, norm="ortho")[1:33] ** 2
    assert np.sqrt(squares.mean()) == pytest.approx(1.62, rel=4e-3)
    series = stats.gini_mean_difference(delays, serial=True)
    serial_error = np.sqrt(squares[: round(series.test().parameters["degrees_of_freedom"])].mean())
    assert serial_error == pytest.approx(months.standard_error, rel=0.1)
    for options, error in [
        ({}, 0.1110),
        ({"clusters": days}, 1.025),
        ({"serial": True}, serial_error),
    ]:
        exact = stats.gini_mean_difference(delays, **options)
        assert exact.statistic == pytest.approx(39.2282180482, rel=1e-11)
        assert exact.standard_error == pytest.approx(error, rel=4e-3)
        sampled = ic.ustat(lambda a, b: abs(a - b), delays, rng=0, **options)
        assert sampled.sampling_error == pytest.approx(error, rel=0.1)
        assert sampled.efficiency > 0.99


def test_errors_on_the_flights_match_a_bootstrap_of_days(flights):
    subset, rng = flights.iloc[::16], np.random.default_rng(0)
    late, days = subset["arr_delay"].to_numpy() > 15, subset["date"].to_numpy()
    delay, time = subset["dep_delay"].to_numpy(), subset["sched_dep_time"].to_numpy()
    members = np.split(np.arange(len(days)), np.flatnonzero(np.diff(days)) + 1)
    replicates = []
    for _ in range(RESAMPLES):
        rows = np.concatenate([members[day] for day in rng.integers(0, 365, 365)])
        aucs = [stats.roc_auc(late[rows], score[rows]).statistic for score in (delay, time)]
        tau = stats.kendall_tau(delay[rows], time[rows], variant="a")
        replicates.append([aucs[0] - aucs[1], tau.statistic])
    aucs = [stats.roc_auc(late, score, clusters=days, influence=True) for score in (delay, time)]
    sampled = ic.ustat(
        lambda a, b: np.sign(a - b).prod(axis=1), np.c_[delay, time], clusters=days, rng=0
    )
    actual = ic.compare(*aucs, paired=True).standard_error, sampled.sampling_error
    assert actual == pytest.approx(np.std(replicates, axis=0), rel=BOOTSTRAP_TOLERANCE)


def test_errors_on_flchain_match_a_bootstrap_of_rows():
    table, rng = datasets.load_flchain(), np.random.default_rng(0)
    time, event = table["futime"].to_numpy(), table["death"].to_numpy()
    kappa, other = table["kappa"].to_numpy(), table["lambda"].to_numpy()

    def estimate_indexes(rows, **options):
        def estimate_index(risk, **extra):
            return stats.concordance_index(time[rows], event=event[rows], risk=risk[rows], **extra)

        return (
            estimate_index(kappa, **options),
            estimate_index(other, **options),
            estimate_index(kappa, ipcw=True, tau=4500),
        )

    first, second, uno = estimate_indexes(slice(None), influence=True)
    assert (first.statistic, second.statistic) == pytest.approx((0.671392, 0.659221), abs=1e-6)
    replicates = np.array(
        [
            [*map(float, estimate_indexes(rng.integers(0, len(time), len(time))))]
            for _ in range(RESAMPLES)
        ]
    )
    sampled = stats.concordance_index(
        time, event=event, risk=kappa, design="net", influence=True, rng=0
    )
    gain = ic.compare(first, second, paired=True)
    assert gain.standard_error == pytest.approx(0.0045, abs=1e-4)
    assert [each.sampling_error for each in (gain, sampled, uno)] == pytest.approx(
        np.std([replicates[:, 0] - replicates[:, 1], replicates[:, 0], replicates[:, 2]], axis=1),
        rel=BOOTSTRAP_TOLERANCE,
    )
