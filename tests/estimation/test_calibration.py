"""Quick, seeded versions of `make calibration`, with thresholds from their own trial counts."""

import numpy as np
import pytest

import icudo_rs as ic
from calibration import evaluations
from calibration.cases import CASES, GINI, PRODUCT, SQUARED_DISTANCE
from calibration.trials import find_missed_targets, simulate_case


@pytest.mark.filterwarnings("ignore::icudo_rs.ConvergenceWarning")
@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.name}, {case.sizes}")
def test_errors_are_calibrated_on_difficult_data(case):
    assert find_missed_targets(case, simulate_case(case, case.trials // 25)) == []


def test_scoring_detects_early_stopping():
    assert "efficiency" in find_missed_targets(
        CASES[0], simulate_case(CASES[0], 100, efficiency=0.5, design="random")
    )


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_closed_forms_equal_the_complete_statistic(case):
    rng = np.random.default_rng(0)
    samples = [draw(rng, 300)[:20] + rng.random() for draw in case.draws]
    exact = ic.complete(case.statistic.kernel, *samples)
    assert case.statistic.exact(samples)[0] == pytest.approx(exact, 1e-12)


def test_a_million_rows_need_few_evaluations():
    x, y = np.random.default_rng(0).normal(size=(2, 10**6))
    assert ic.ustat(GINI.kernel, x, rng=0).evaluations <= 2**18
    assert ic.ustat(GINI.kernel, np.exp(1.5 * x), rng=0).evaluations <= 2**18
    assert ic.ustat(PRODUCT.kernel, x + 0.5, rng=0).evaluations <= 2**19
    assert ic.ustat(evaluations.compute_logistic_loss, 2 * x, 2 * y + 5, rng=0).evaluations <= 2**19


def test_wide_rows_need_at_most_twice_the_balanced_tuples():
    x = np.random.default_rng(0).normal(size=(5000, 64))
    evaluation_count = ic.ustat(SQUARED_DISTANCE.kernel, x, rng=0).evaluations
    assert evaluation_count <= 2 * evaluations.compute_balanced_tuple_count(x)
