"""`Study`: requesting tuples in batches, recording their values, and pickling."""

import json
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import icudo_rs as ic
from tests.released import stored

X = np.random.default_rng(0).lognormal(size=70)
SCALAR_TYPES = bool, int, float


def evaluate_gini(pairs):
    return abs(X[pairs[:, 0]] - X[pairs[:, 1]])


def run_study(*counts, symmetric=True):
    study, asked = ic.Study(X, order=2, symmetric=symmetric, rng=0), []
    for count in counts:
        asked.append(study.ask(count))
        study.tell(evaluate_gini(asked[-1]))
    return study, np.concatenate([np.empty((0, 2), np.int64), *asked])


@pytest.mark.parametrize("symmetric", [True, False])
def test_exhausted_study_has_unique_tuples_and_exact_result(symmetric):
    study, asked = run_study(1, 30, 700, 10**12, 5, symmetric=symmetric)
    assert asked.dtype == np.int64 and study.ask(5).shape == (0, 2)
    distinct = np.unique(np.sort(asked) if symmetric else asked, axis=0)
    assert len(distinct) == len(asked) == (math.comb if symmetric else math.perm)(70, 2)
    result, exact = study.estimate(), ic.stats.gini_mean_difference(X)
    assert (result.design_error, result.converged, result.evaluations) == (0, True, len(asked))
    assert result.statistic == pytest.approx(exact.statistic, 1e-12)
    assert result.sampling_error == pytest.approx(exact.sampling_error, 1e-9)


def test_result_is_independent_of_batch_sizes():
    (one, single_batch), (other, many_batches) = run_study(600), run_study(1, 7, 250, 42, 300)
    assert_array_equal(single_batch, many_batches)
    assert one.estimate() == other.estimate()


@pytest.mark.filterwarnings("ignore::icudo_rs.ConvergenceWarning")
def test_study_matches_ustat():
    kernel = ic.Kernel(lambda a, b: abs(a - b), 2, symmetric=True)
    results = run_study(256)[0].estimate(), ic.ustat(kernel, X, max_evaluations=256, rng=0)
    actual, expected = (
        (r.statistic, r.design_error, r.sampling_error, r.converged) for r in results
    )
    assert actual == expected


def test_asking_again_gives_the_same_tuples():
    study = run_study(10)[0]
    first = study.ask(20)
    original, first[:] = first.copy(), 0
    for count in 20, 5, 50:
        assert_array_equal(study.ask(count), original)
    assert study.estimate().evaluations == 10


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.ones(19), "19 entries, but 20 tuples are pending"),
        (np.r_[np.ones(19), np.nan], r"values\[19\] is missing or not finite"),
        (np.r_[np.inf, np.ones(19)], r"values\[0\] is missing or not finite"),
        ([None, *[1.0] * 19], r"values\[0\] is missing"),
        (np.ma.masked_greater(np.arange(20.0), 18), r"values\[19\] is missing"),
        (np.ones((20, 2)), "earlier ones had 1"),
        (["a"] * 20, "real numbers"),
        (np.arange(20) * 1e200, "rescale"),
    ],
)
def test_rejected_tell_leaves_state_unchanged(values, message):
    study = run_study(30)[0]
    pairs = study.ask(20)
    with pytest.raises((TypeError, ValueError), match=message):
        study.tell(values)
    assert_array_equal(study.ask(20), pairs)
    study.tell(evaluate_gini(pairs))
    assert study.estimate() == run_study(50)[0].estimate()


def test_out_of_order_calls_are_rejected():
    study = run_study()[0]
    with pytest.raises(ValueError, match="call ask first"):
        study.tell([1.0])
    pairs = study.ask(2)
    with pytest.raises(ValueError, match="no values yet"):
        study.estimate()
    study.tell(evaluate_gini(pairs))
    with pytest.raises(ValueError, match="call ask first"):
        study.tell(evaluate_gini(pairs))
    assert study.estimate().design_error == math.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ic.Study(order=2), "no samples"),
        (lambda: ic.Study(X, X, order=2), "one for each sample"),
        (lambda: ic.Study(X[:2], order=3), "too few rows"),
        (lambda: ic.Study(70, order=2), r"range\(n\)"),
        (lambda: ic.Study(X, order=2, by=X[1:]), "has 70.*has 69"),
        (lambda: ic.Study(ic.Sample(X, by=X), order=2, by=X), "given twice"),
        (lambda: ic.Study(X, order=2).ask(0), "count"),
        (lambda: ic.Study(range(10**4), order=3).ask(10**9), "ask for fewer"),
    ],
)
def test_invalid_argument_error_message(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_any_items_several_samples_and_several_values():
    def kernel(a, b, c):
        return np.column_stack([abs(a - b) < c, a * c])

    items = [object() for _ in X], list("abcdefghij")
    study = ic.Study(*items, order=(2, 1), by=(X, None), rng=0)
    tuples = study.ask(500)
    study.tell(kernel(*X[tuples.T]))
    result, exact = study.estimate(), ic.complete(ic.Kernel(kernel, (2, 1)), X, X[:10])
    assert result.rows == (70, 10) and result.covariance.shape == (2, 2)
    assert np.all(abs(result.statistic - exact) < 4 * result.design_error)


def test_pickled_study_resumes_in_another_process():
    new, pending, told = run_study()[0], run_study(40)[0], run_study(40)[0]
    pending.ask(260)
    code = """
import pickle, sys
x, studies = pickle.load(sys.stdin.buffer)
for study, count in studies:
    pairs = study.ask(count)
    study.tell(abs(x[pairs[:, 0]] - x[pairs[:, 1]]))
pickle.dump([study.estimate() for study, _ in studies], sys.stdout.buffer)
"""
    payload = pickle.dumps((X, [(new, 300), (pending, 1), (told, 260)]))
    process = subprocess.run([sys.executable, "-c", code], input=payload, stdout=subprocess.PIPE)
    assert pickle.loads(process.stdout) == [run_study(300)[0].estimate()] * 3


def test_a_stored_study_survives_a_change_of_the_random_stream():
    before, asked = run_study(500)
    state = before.__getstate__()
    study = ic.Study.__new__(ic.Study)
    study.__setstate__(state | {"seed": state["seed"] + 1})
    assert study.estimate().statistic == before.estimate().statistic
    exact = ic.stats.gini_mean_difference(X).statistic
    for count, expected in (300, 300), (10**4, math.comb(70, 2) - 800):
        pairs = study.ask(count)
        study.tell(evaluate_gini(pairs))
        asked, result = np.concatenate([asked, pairs]), study.estimate()
        assert len(pairs) == expected and len(np.unique(np.sort(asked), axis=0)) == len(asked)
        assert abs(result.statistic - exact) < 4 * result.design_error + 1e-12


def test_pickled_state_is_compact_builtin_data():
    def is_builtin_data(value):
        if type(value) in (list, tuple):
            return all(map(is_builtin_data, value))
        return (
            value.dtype.kind in "uf" if type(value) is np.ndarray else type(value) in SCALAR_TYPES
        )

    for study in stored.build_studies().values():
        assert is_builtin_data(list(study.__getstate__().values()))
        assert b"icudo_rs._" not in pickle.dumps(study)
    # A byte for each row and for each slot of a tuple, and eight for each value.
    assert len(pickle.dumps(run_study(1000)[0])) < 70 + 1000 * (2 + 8) + 1000


def test_state_from_later_release_is_rejected():
    with pytest.raises(ValueError, match="upgrade"):
        ic.Study.__new__(ic.Study).__setstate__({"version": 2})


def test_stored_studies_survive_pickle_round_trip():
    for study in stored.build_studies().values():
        before, after = (
            stored.extract_facts(s) for s in (study, pickle.loads(pickle.dumps(study)))
        )
        assert json.loads(stored.to_json(before)) == json.loads(stored.to_json(after))
