"""Results report the rows that `nan_policy` omitted."""

import numpy as np
import pytest

import icudo_rs as ic
from icudo_rs import stats

COMPLETE = np.random.default_rng(0).normal(size=40)
INCOMPLETE = np.where(np.arange(40) < 3, np.nan, COMPLETE)
LABELS = np.arange(40) % 2


@pytest.mark.parametrize(
    ("function", "arguments", "expected"),
    [
        (ic.ustat, (ic.kernels.variance(), INCOMPLETE), 3),
        (ic.uquantile, (ic.kernels.variance(), INCOMPLETE), 3),
        (stats.kendall_tau, (INCOMPLETE, INCOMPLETE[::-1]), 6),
        (stats.roc_auc, (LABELS, INCOMPLETE), 3),
        (stats.theil_sen, (COMPLETE, INCOMPLETE), 3),
        (stats.energy_distance, (COMPLETE + 3, INCOMPLETE), (0, 3)),
    ],
)
def test_estimate_reports_omitted_rows(function, arguments, expected):
    result = function(*arguments, nan_policy="omit")
    assert result.omitted_rows == expected
    assert "omitted rows" in repr(result)


def test_hypothesis_test_of_estimate_reports_omitted_rows():
    result = stats.roc_auc(LABELS, INCOMPLETE, nan_policy="omit").test(0.5)
    assert result.omitted_rows == 3
    assert "3 with missing values" in repr(result)


def test_omitted_rows_excludes_zero_weights_and_includes_missing_weights():
    weights = np.r_[np.ones(30), np.zeros(9), np.nan]
    result = stats.gini_mean_difference(INCOMPLETE, weights=weights, nan_policy="omit")
    assert (result.rows, result.omitted_rows) == (27, 4)


def test_omitted_rows_is_ignored_by_equality_and_not_printed_when_zero():
    result = stats.gini_mean_difference(COMPLETE[3:])
    assert result == stats.gini_mean_difference(INCOMPLETE, nan_policy="omit")
    assert result.omitted_rows == 0
    assert "omitted" not in repr(result) + repr(stats.energy_distance(COMPLETE, COMPLETE + 1))


@pytest.mark.parametrize(
    "options",
    [{}, {"counts": np.arange(40) % 3}, {"weights": np.r_[0, np.arange(38), np.nan]}],
)
def test_correlation_matrix_reports_omitted_rows_of_each_pair(options):
    table, options = np.c_[COMPLETE, INCOMPLETE, INCOMPLETE[::-1]], options | {"nan_policy": "omit"}
    expected = [[stats.kendall_tau(x, y, **options).omitted_rows for y in table.T] for x in table.T]
    result = stats.correlation_matrix(table, **options)
    assert result.omitted_rows.tolist() == result.test().omitted_rows.tolist() == expected
    assert " to 6 with missing values" in repr(result)
    rectangular = stats.correlation_matrix(table[:, 1:], table, **options)
    assert rectangular.omitted_rows.tolist() == expected[1:]


def test_correlation_matrix_warning_names_all_missing_column():
    with pytest.warns(UserWarning, match="missing in every row.*column 1 of data"):
        result = stats.correlation_matrix(np.c_[COMPLETE, COMPLETE * np.nan], nan_policy="omit")
    assert result.omitted_rows.tolist() == [[0, 40], [40, 40]]


def test_study_has_one_omitted_count_per_sample():
    study = ic.Study(COMPLETE, COMPLETE + 1, order=(1, 1), rng=0)
    pairs = np.asarray(study.ask(200))
    study.tell(COMPLETE[pairs[:, 0]] < COMPLETE[pairs[:, 1]] + 1)
    assert study.estimate().omitted_rows == (0, 0)


def test_joined_results_report_omitted_rows():
    first, second = (
        stats.gini_coefficient(x**2, nan_policy="omit") for x in (INCOMPLETE, COMPLETE)
    )
    assert first.combine(np.sqrt).omitted_rows == 3
    assert ic.compare(first, second, paired=False).omitted_rows == (3, 0)
