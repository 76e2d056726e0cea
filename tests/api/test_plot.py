"""The plotted data match the results."""

import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import icudo_rs as ic

X = np.random.default_rng(0).normal(size=20_000)


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


def sort_points(points):
    return sorted(map(tuple, np.asarray(points, int).tolist()))


def test_convergence_follows_the_history(ax):
    estimate = ic.ustat(ic.kernels.symmetry(), X, rng=0)
    assert ic.plot.convergence(estimate, ax=ax) is ax
    rounds, floor = ax.lines
    assert rounds.get_xydata().tolist() == [
        [r.evaluations, r.design_error] for r in estimate.history
    ]
    assert floor.get_ydata()[0] == estimate.sampling_error

    (panel,) = ax.child_axes
    assert panel.lines[0].get_ydata().tolist() == [r.statistic for r in estimate.history]
    limits = estimate.statistic + np.array([-1.96, 1.96]) * estimate.standard_error
    assert panel.collections[1].get_segments()[-1][:, 1] == pytest.approx(limits)


@pytest.mark.parametrize("x", [X, [7] * 6, [1, 2]])
def test_exact_result_is_labeled_exact(ax, x):
    ic.plot.convergence(ic.stats.gini_mean_difference(x), ax=ax)
    assert ax.lines[-1].get_label() == "exact"


def test_each_statistic_has_its_line(ax):
    ic.plot.convergence(ic.ustat(lambda a, b: np.c_[abs(a - b), a + b], X, rng=0), ax=ax)
    assert len(ax.lines) == 4


def test_design_shows_ranks_of_the_original_rows(ax):
    x = np.r_[np.nan, X[:200]]
    tuples = ic.draw(x, order=3, m=125, rng=0, nan_policy="omit")
    ic.plot.design(x, tuples, ax=ax)
    ranks = x.argsort().argsort()
    assert sort_points(ax.collections[0].get_offsets()) == sort_points(ranks[tuples.indices[:, :2]])


def test_design_ranks_each_sample_separately(ax):
    x, y = X[:50], X[50:90]
    tuples = ic.draw(x, y, order=(2, 1), m=27, rng=0)
    ic.plot.design((x, y), tuples, ax=ax)
    expected = np.c_[
        x.argsort().argsort()[tuples.indices[:, 0]], y.argsort().argsort()[tuples.indices[:, 2]]
    ]
    assert sort_points(ax.collections[0].get_offsets()) == sort_points(expected)
    with pytest.raises(ValueError, match=r"\(x, y\)"):
        ic.plot.design(x, ic.draw(x, y, order=(1, 1), m=25, rng=0), ax=ax)


@pytest.mark.parametrize("sample", [X.reshape(-1, 4), list("abcdefgh"), np.zeros((9, 2))])
@pytest.mark.parametrize("order", [1, 2])
def test_design_takes_any_sample_and_thins_many_tuples(ax, sample, order):
    ic.plot.design(sample, ic.draw(sample, order=order, m=30_000, design="random", rng=0), ax=ax)
    assert len(ax.collections[0].get_offsets()) == 20_000


@pytest.mark.parametrize("x", [X[:100], np.ones(100)])
def test_null_distribution_counts_every_resample(ax, x):
    test = ic.stats.two_sample_test(x[:50], x[50:], n_resamples=99, rng=0)
    ic.plot.null_distribution(test, ax=ax)
    assert sum(bar.get_height() for bar in ax.patches) == len(test.null_distribution)
    assert_array_equal(ax.lines[0].get_xdata(), test.statistic)


def test_log_scales_are_preserved(ax):
    ax.set(xscale="log", yscale="log")
    ic.plot.design(X, ic.draw(X, order=2, m=25, rng=0), ax=ax)
    ic.plot.null_distribution(ic.stats.two_sample_test(X[:50], X[50:99] + 9, rng=0), ax=ax)
    assert ax.get_xscale() == ax.get_yscale() == "log"


def test_without_axes_a_figure_is_made():
    matplotlib.use("agg")
    axes = ic.plot.convergence(ic.stats.gini_mean_difference(X))
    assert axes.figure is pyplot.gcf()
    pyplot.close(axes.figure)


def test_invalid_argument_error_message():
    with pytest.raises(TypeError, match="estimate must be"):
        ic.plot.convergence(0.5)
    with pytest.raises(TypeError, match="ax must be"):
        ic.plot.convergence(ic.stats.gini_mean_difference(X), ax=Figure())
    with pytest.raises(ValueError, match="rows that sample lacks"):
        ic.plot.design(X[:9], ic.draw(X, order=2, m=25, rng=0))
    with pytest.raises(ValueError, match="no null_distribution"):
        ic.plot.null_distribution(ic.stats.symmetry_test(X[:30]))


def test_the_package_imports_none_of_its_extras():
    code = "import sys, icudo_rs; icudo_rs.plot.design; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"matplotlib", "dask", "numba", "pandas", "scipy", "tqdm"} & set(loaded)


def get_tick_labels(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_a_forest_plot_shows_each_interval(ax):
    one, two = ic.stats.gini_mean_difference(X), ic.ustat(lambda a: np.c_[a, a * a], X[:50])
    unknown = ic.stats.gini_mean_difference([0, 1])
    ic.plot.estimates({"$one": one, "two": two, "unknown": unknown}, ax=ax)
    assert get_tick_labels(ax) == [
        "$one",
        "two: U-statistic [0]",
        "two: U-statistic [1]",
        "unknown",
    ]
    limits = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_array_equal(
        limits, [one.confidence_interval(), *np.transpose(two.confidence_interval())]
    )
    assert_array_equal(ax.lines[-1].get_xdata(), [one.statistic, *two.statistic, 1])
    assert get_tick_labels(ic.plot.estimates([one], ax=Figure().subplots())) == [
        "Gini mean difference"
    ]


def test_influence_shows_most_influential_rows_or_clusters(ax):
    x, days = np.r_[np.nan, X[:199]], np.array([f"day {row // 10}" for row in range(200)])
    x[55] = 40
    by_row = ic.stats.gini_mean_difference(x, influence=True, nan_policy="omit")
    assert get_tick_labels(ic.plot.influence(by_row, ax=ax))[0] == "row 55"
    assert ax.patches[0].get_width() == by_row.influence[55]
    clustered = ic.stats.gini_mean_difference(x, clusters=days, influence=True, nan_policy="omit")
    other = ic.plot.influence(clustered, ax=Figure().subplots())
    assert get_tick_labels(other)[0] == "cluster day 5"
    assert other.patches[0].get_width() == pytest.approx(by_row.influence[50:60].sum())
    with pytest.raises(ValueError, match="influence=True"):
        ic.plot.influence(ic.stats.gini_mean_difference(X))
