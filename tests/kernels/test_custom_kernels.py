"""User-defined kernels: vectorized, per tuple or compiled."""

import math
import traceback

import numpy as np
import pytest

import icudo_rs as ic
from tests import reference_kernels as reference_impl

X, Y = np.split(np.random.default_rng(0).normal(size=16), [9])

CONSTRUCTORS = {
    "vectorized": ic.Kernel,
    "per tuple": lambda *args, **options: ic.Kernel(*args, vectorized=False, **options),
    "compiled": ic.Kernel.compiled,
}
parametrize_constructors = pytest.mark.parametrize("make", CONSTRUCTORS.values(), ids=CONSTRUCTORS)


def evaluate_asymmetric(a, b, c):
    return a * a * b - 3 * c * a


@parametrize_constructors
@pytest.mark.parametrize(("samples", "orders"), [([X], (3,)), ([X, Y], (2, 1))])
def test_a_kernel_is_averaged_over_all_ordered_tuples(make, samples, orders):
    kernel = make(evaluate_asymmetric, orders)
    for distinct in True, False:
        expected = reference_impl.compute_complete_statistic(
            evaluate_asymmetric, samples, orders, distinct
        )
        assert ic.complete(kernel, *samples, distinct=distinct) == pytest.approx(expected, 1e-12)
    tuples = ic.draw(*samples, order=orders, m=27, rng=4)
    expected = tuples.weights @ reference_impl.evaluate_tuples(
        evaluate_asymmetric, samples, orders, tuples.indices
    )
    assert ic.incomplete(kernel, *samples, m=27, rng=4) == pytest.approx(expected, 1e-12)
    error = reference_impl.compute_jackknife_error(evaluate_asymmetric, samples, orders)
    assert ic.ustat(kernel, *samples).sampling_error == pytest.approx(error)


@pytest.mark.parametrize(
    "kernel",
    [
        lambda a, b: np.column_stack([abs(a - b), a < b]),
        ic.Kernel(lambda a, b: (abs(a - b), a < b), 2, vectorized=False),
        ic.Kernel.compiled(lambda a, b: (abs(a - b), a < b), 2),
    ],
)
def test_several_values_give_arrays(kernel):
    expected = [reference_impl.compute_complete_statistic(lambda a, b: abs(a - b), [X], [2]), 0.5]
    np.testing.assert_allclose(ic.complete(kernel, X), expected, rtol=1e-12)
    np.testing.assert_allclose(ic.ustat(kernel, X).statistic, expected, rtol=1e-12)
    assert ic.incomplete(kernel, X, m=9, rng=0).shape == (2,)


@parametrize_constructors
def test_a_sample_arrives_as_a_tuple_of_parts(make):
    rng = np.random.default_rng(1)
    points, weights = rng.normal(size=(8, 3)), rng.random(8)
    kernel = make(lambda a, b: a[0].T[2] * b[1], 2)
    expected = (points[:, 2].sum() * weights.sum() - points[:, 2] @ weights) / 56
    assert ic.complete(kernel, ic.Sample(points, weights)) == pytest.approx(expected, 1e-12)


@parametrize_constructors
def test_integers_arrive_as_floats_and_never_wrap(make):
    x = np.array([0, 1, 3, 7]) * 10**9
    kernel = make(lambda a, b: (a - b) ** 2 / 2, 2)
    assert ic.complete(kernel, x) == pytest.approx(115 / 12 * 1e18, 1e-15)
    assert ic.complete(kernel, np.array([0, 200], np.uint8)) == 20_000
    with pytest.raises(ValueError, match=r"samples\[0\]"):
        ic.complete(kernel, np.array([0, 2**60 + 1]))


def test_dtype_none_passes_identifiers_as_they_are():
    identifiers = 2**60 + np.array([0, 1, 1])
    assert ic.complete(ic.Kernel(lambda a, b: a == b, 2, dtype=None), identifiers) == 1 / 3


def test_kernel_that_mutates_its_arguments_leaves_the_input_unchanged():
    def subtract_in_place(a, b):
        a -= b
        return abs(a)

    x = X.copy()
    assert ic.complete(subtract_in_place, x) == pytest.approx(ic.complete(ic.kernels.gini(), X))
    np.testing.assert_array_equal(x, X)


def test_a_bare_callable_takes_its_order_from_its_required_parameters():
    assert ic.complete(lambda a, b, power=2: (a * b) ** power, [1, 2]) == 4
    assert ic.complete(np.subtract, [5], [1, 3]) == 3
    with pytest.raises(TypeError, match=r"Kernel\(function, order=\(2, 2\)\)"):
        ic.complete(lambda a, b, c, d: a, X, Y)


@parametrize_constructors
def test_exception_preserves_its_traceback(make):
    def reject_large_values(a, b):
        if np.any(np.asarray(a > 1.0)):
            raise KeyError("too large")
        return a + b

    with pytest.raises(KeyError, match="too large") as caught:
        ic.complete(make(reject_large_values, 2), [0.0, 0.5, 2.0])
    assert traceback.extract_tb(caught.tb)[-1].name == "reject_large_values"


@parametrize_constructors
@pytest.mark.parametrize("call", [ic.complete, ic.ustat, ic.incomplete])
def test_a_value_that_is_not_finite_names_its_rows(make, call):
    x = np.array([np.nan, 3.0, 1.0, 9.0, 2.0])
    kernel = make(lambda a, b: np.log(abs(a - 9) + abs(b - 1)), 2)
    options = {"m": 400, "rng": 0} if call is ic.incomplete else {}
    with np.errstate(divide="ignore"), pytest.raises(ValueError, match=r"on rows \(3, 2\)"):
        call(kernel, x, nan_policy="omit", **options)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda a, b: 1.0, "vectorized=False"),
        (lambda a, b: a[:-1], "returned shape"),
        (lambda a, b: np.ones((len(a), 2, 2)), "returned shape"),
        (lambda a, b: np.outer(a, b), "paired every row"),
        (lambda a, b: max(a, b), "NumPy batch of rows"),
        (lambda a, b: (a, b), "column_stack"),
        (lambda a, b: a + 1j, "returned complex128"),
        (lambda a, b: None, "returned NoneType"),
        (lambda a, b: a.astype(str), "return booleans, integers or real floats"),
        (lambda a, b: np.ma.masked_less(a, 0), "not finite"),
    ],
)
def test_invalid_result_raises(function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ic.complete(function, X)


def test_output_count_may_equal_the_batch_size():
    assert ic.complete(lambda a: np.outer(a, [1, 2, 3]), [1, 2, 3]).tolist() == [2, 4, 6]


def test_compiled_kernel_is_bounds_checked():
    with pytest.raises(IndexError):
        ic.complete(ic.Kernel.compiled(lambda a, b: a[2] * b[0], 2), np.ones((4, 2)))


def subtract_in_place(a, b):
    a -= b
    return a.sum()


@pytest.mark.parametrize("function", [lambda a, b: math.comb(object(), b), subtract_in_place])
def test_numba_compilation_failure_gives_a_hint(function):
    with pytest.raises(TypeError, match="vectorized=False"):
        ic.complete(ic.Kernel.compiled(function, 2), np.ones((4, 2)))


@pytest.mark.parametrize("vectorized", [True, False])
def test_sample_used_as_an_array_gives_a_hint(vectorized):
    with pytest.raises(TypeError, match="tuple of its parts"):
        ic.complete(ic.Kernel(lambda a, b: a - b, 2, vectorized=vectorized), ic.Sample(X))


@pytest.mark.parametrize("call", [ic.complete, ic.ustat])
@pytest.mark.parametrize("constant", [0, 1e6])
def test_false_symmetry_declaration_raises(call, constant):
    with pytest.raises(ValueError, match="symmetric=False"):
        call(ic.Kernel(lambda a, b, c: a * b + constant, 3, symmetric=True), X)


def test_symmetry_saves_evaluations():
    x = np.random.default_rng(1).normal(size=40)
    undeclared, declared = (
        ic.ustat(ic.Kernel(lambda a, b, c: a * b * c, 3, symmetric=symmetric), x, efficiency=1)
        for symmetric in (False, True)
    )
    assert declared.statistic == pytest.approx(undeclared.statistic)
    assert declared.sampling_error == pytest.approx(undeclared.sampling_error)
    assert declared.evaluations < undeclared.evaluations / 5


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((3, 2), {}, "function must be callable"),
        ((max, 0), {}, "order must be between"),
        ((max, 2.5), {}, "order must be a whole number"),
        ((lambda a: a, 2), {}, "one parameter for each slot"),
        ((np.add, 3), {}, "takes 2"),
        ((max, 2), {"dtype": int}, "dtype must be float"),
        ((max, 2), {"cost": -1}, "cost must be at least"),
        ((max, 2), {"symmetric": "yes"}, "symmetric must be True or False"),
    ],
)
def test_invalid_kernel_arguments_raise(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ic.Kernel(*arguments, **options)
