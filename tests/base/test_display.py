"""How results print, in a terminal and in a notebook."""

import pickle
from dataclasses import replace
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import dask.array as da
import numpy as np
import pytest

import icudo_rs as ic

X = np.random.default_rng(0).normal(size=200)
RESULTS = {
    "exact": lambda: ic.stats.gini_mean_difference(X),
    "bandwidths": lambda: ic.stats.hsic(X, X**2),
    "unknown error": lambda: ic.stats.gini_mean_difference([1, 2]),
    "many values": lambda: ic.ustat(lambda a, b: np.outer(a + b, np.arange(1, 500)), X[:20]),
    "permutation test": lambda: ic.stats.two_sample_test(X, X + 1, rng=0),
    "normal test": lambda: ic.stats.symmetry_test(X, rng=0),
}


def parse_html_cells(result):
    table = ElementTree.fromstring(result._repr_html_())
    assert {element.tag for element in table.iter()} == {"table", "caption", "tr", "th", "td"}
    return {name.text: value.text for name, value in table.iter("tr")}


@pytest.mark.parametrize("name", RESULTS)
def test_text_and_html_are_short_and_equal(name):
    result = RESULTS[name]()
    lines = repr(result).splitlines()
    assert len(lines) <= 11
    assert max(map(len, lines)) < 250
    assert "np." not in repr(result)
    table = [" ".join(row).split() for row in parse_html_cells(result).items()]
    assert [line.split() for line in lines[1:]] == table


def test_an_estimate_shows_its_name_and_its_interval():
    result = ic.stats.roc_auc(X > 0, X + np.roll(X, 1))
    assert repr(result).splitlines()[0] == "Estimate: AUC"
    assert "Estimate: AUC" in result._repr_html_()
    limits = list(map(float, parse_html_cells(result)["95% interval"].split(" to ")))
    assert limits == pytest.approx(result.confidence_interval(), abs=result.standard_error / 10)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "200, taken as independent"),
        ({"counts": np.full(200, 10)}, "2,000, taken as independent"),
        ({"weights": 1 + X**2}, "200, weighted, taken as independent"),
        ({"clusters": np.arange(200) // 5}, "200, in 40 clusters that are taken as independent"),
        ({"serial": True}, "200, taken as a series in which near rows may be dependent"),
    ],
)
def test_estimate_shows_sampling_assumptions(options, expected):
    result = ic.stats.gini_mean_difference(X, **options)
    assert (
        parse_html_cells(result)["rows"]
        == parse_html_cells(result.combine(lambda v: 2 * v[0]))["rows"]
        == expected
    )


def test_only_clusters_with_a_used_row_are_counted():
    labels, weights = 3 * (np.arange(200) // 5), np.arange(200) >= 10
    x = np.where(np.arange(200) < 195, X, np.nan)
    result = ic.stats.gini_mean_difference(x, clusters=labels, weights=weights, nan_policy="omit")
    assert " in 37 clusters " in repr(result)
    # Equal labels in two samples are one cluster, and so are they in two classes.
    assert " in 50 clusters " in repr(
        ic.stats.energy_distance(X, -X, clusters=(labels, labels + 30))
    )
    assert " in 40 clusters " in repr(ic.stats.roc_auc(X > 0, X**3 - X, clusters=labels))
    assert " in 40 clusters " in repr(ic.stats.hodges_lehmann(X, clusters=labels))
    matrix = partial(ic.stats.correlation_matrix, clusters=labels)
    assert " in 40 clusters " in repr(matrix(np.c_[X, X**2]))
    assert " in clusters " in repr(matrix(np.c_[X, x**2], nan_policy="omit"))


def test_a_result_stored_without_the_count_of_its_clusters_prints():
    path = Path(__file__).parents[1] / "released/version-2/estimate-clustered.pickle"
    assert "in clusters that are taken as independent" in repr(pickle.loads(path.read_bytes()))


def test_an_estimate_from_dask_says_that_it_is_weighted():
    result = ic.stats.gini_mean_difference(da.from_array(X), weights=da.from_array(1 + X**2))
    assert parse_html_cells(result)["rows"] == "200, weighted, taken as independent"


def test_comparison_shows_sampling_assumptions_of_each_estimate():
    independent, serial = (
        ic.stats.gini_mean_difference(X, serial=is_serial) for is_serial in (False, True)
    )
    assert parse_html_cells(ic.compare(independent, serial, paired=False))["rows"] == (
        "200 and 200, taken as independent; "
        "or taken as a series in which near rows may be dependent"
    )


def test_significant_digits_are_printed_with_large_offset():
    result = ic.ustat(lambda a, b: 1e9 + a + b, X)
    printed = float(parse_html_cells(result)["statistic"])
    assert abs(printed - result.statistic) < result.standard_error / 10


@pytest.mark.parametrize("name", ["exact", "permutation test"])
def test_text_is_escaped(name):
    text = "<b>&\x1b[2J\n"
    result = replace(RESULTS[name](), parameters={text: text})
    expected = r"<b>&\x1b[2J\n"
    assert parse_html_cells(result)[expected] == expected
    assert repr(result).splitlines()[-1].split() == [expected, expected]
