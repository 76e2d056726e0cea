"""The core's closed forms with influence, data for them, and brute force over all tuples."""

import itertools
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from tests import reference_kernels as reference_impl

SEEDS = st.integers(0, 2**32)


def subtract(x, y=None):
    return x[:, None] - (x if y is None else y)


def tabulate_kendall(x, y):
    return [
        np.sign(subtract(x)) * np.sign(subtract(y)),
        1.0 * (subtract(x) != 0),
        1.0 * (subtract(y) != 0),
    ]


def tabulate_concordance(time, event, risk, factors=1.0):
    comparable = (event[:, None] > 0) & (
        (subtract(time) < 0) | ((subtract(time) == 0) & (event == 0))
    )
    comparable = comparable * np.reshape(factors, (-1, 1))
    concordant = comparable * (1 + np.sign(subtract(risk))) / 2
    return [concordant + concordant.T, comparable + comparable.T]


def tabulate_loss(scores, grades, logistic):
    margin = subtract(scores) * np.sign(subtract(grades))
    values = np.logaddexp(0, -margin) if logistic else np.maximum(0, 1 - margin)
    return [values * (subtract(grades) != 0), 1.0 * (subtract(grades) != 0)]


def tabulate_energy(x, y):
    across = abs(subtract(x, y))
    across = across[:, None] + across
    across = (across[..., None] + across[:, :, None]) / 2
    return [across - abs(subtract(x))[..., None, None] - abs(subtract(y))]


def tabulate_dcov(x, y):
    def tabulate(u, v):
        a, b = abs(subtract(u))[..., None, None], abs(subtract(v))
        terms = a * (b[..., None, None] + b - 2 * b[:, None, :, None])
        return sum(terms.transpose(axes) for axes in itertools.permutations(range(4))) / 24

    return [tabulate(x, y), tabulate(x, x), tabulate(y, y)]


def tabulate_lehmann(x, y):
    return [reference_impl.evaluate_lehmann(*np.ix_(x, x, y, y))]


def tabulate_vus(x, y, z):
    return [reference_impl.compute_order_probability(*np.ix_(x, y, z))]


class InfluenceForm(NamedTuple):
    binding: Callable
    # The kinds of each sample's columns: number, event or grade.
    kinds: tuple[str, ...]
    order: int
    # Each of the kernel's values on all tuples, with one axis for each argument.
    tables: Callable
    flags: tuple[bool, ...] = ()


def compute_uno(time, event, risk, *options):
    return _core.uno_influence(time, event, risk, event, *options)


FORMS = {
    "variance": InfluenceForm(
        _core.variance_influence, ("x",), 2, lambda x: [subtract(x) ** 2 / 2]
    ),
    "gini": InfluenceForm(_core.gini_influence, ("x",), 2, lambda x: [abs(subtract(x))], (False,)),
    "gini_and_mean": InfluenceForm(
        _core.gini_influence, ("x",), 2, lambda x: [abs(subtract(x)), subtract(x, -x) / 2], (True,)
    ),
    "tau_a": InfluenceForm(
        _core.kendall_influence, ("xx",), 2, lambda x, y: tabulate_kendall(x, y)[:1], (False,)
    ),
    "tau_b": InfluenceForm(_core.kendall_influence, ("xx",), 2, tabulate_kendall, (True,)),
    "concordance": InfluenceForm(_core.concordance_influence, ("xex",), 2, tabulate_concordance),
    **{
        name: InfluenceForm(
            _core.graded_loss_influence, ("xg",), 2, partial(tabulate_loss, logistic=flag), (flag,)
        )
        for name, flag in [("graded_hinge", False), ("logistic", True)]
    },
    "auc": InfluenceForm(
        _core.auc_influence, ("x", "x"), 1, lambda x, y: [(1 - np.sign(subtract(x, y))) / 2]
    ),
    "hinge": InfluenceForm(
        _core.hinge_influence, ("x", "x"), 1, lambda x, y: [np.maximum(0, 1 + subtract(x, y))]
    ),
    "vus": InfluenceForm(
        lambda *a: _core.vus_influence(a[:3], *a[3:]), ("x", "x", "x"), 1, tabulate_vus
    ),
    "energy": InfluenceForm(_core.energy_influence, ("x", "x"), 2, tabulate_energy),
    "lehmann": InfluenceForm(_core.lehmann_influence, ("x", "x"), 2, tabulate_lehmann),
    "dcov": InfluenceForm(_core.dcov_influence, ("xx",), 4, tabulate_dcov, (False,)),
    "dcor": InfluenceForm(_core.dcov_influence, ("xx",), 4, tabulate_dcov, (True,)),
    "uno": InfluenceForm(compute_uno, ("xex",), 2, None),
}
TABULATED = [name for name in FORMS if name != "uno"]
WEIGHTED = [name for name in FORMS if name not in ("dcov", "dcor")]


class InfluenceResult(NamedTuple):
    means: np.ndarray
    influence: list[np.ndarray]
    second_order: np.ndarray | None


def run_form(name, samples, multiplicities=None, are_counts=False, workers=None):
    form, multiplicities = FORMS[name], multiplicities or [None] * len(samples)
    options = multiplicities, are_counts, Runtime(workers)
    means, influence, second = form.binding(*itertools.chain(*samples), *form.flags, *options)
    influence = [
        values.reshape(-1, len(s[0])) for values, s in zip(influence, samples, strict=True)
    ]
    second = None if second is None else np.reshape(second, (len(means), -1))
    return InfluenceResult(np.array(means), influence, second)


def draw_column(kind, n, rng, tied):
    if kind == "e":
        return (rng.random(n) < 0.6).view(np.uint8)
    if kind == "g":
        return rng.integers(4 if tied else n, size=n)
    return np.round(2 * rng.normal(size=n)) / 2 if tied else rng.normal(size=n)


def draw_samples(name, sizes, rng, tied=True):
    samples = zip(FORMS[name].kinds, sizes, strict=False)
    return [[draw_column(kind, n, rng, tied) for kind in kinds] for kinds, n in samples]


def draw_small_samples(name, rng, tied):
    return draw_samples(name, FORMS[name].order + rng.integers(9, size=3), rng, tied)


def draw_weights(samples, rng, shape="skewed"):
    def draw_vector(n):
        values = rng.lognormal(sigma={"mild": 0.3}.get(shape, 3), size=n)
        heavy = rng.permutation(n)[: {"one heavy": 1, "two heavy": 2}.get(shape, 0)]
        values[heavy] = 1e12 * values.sum() * rng.uniform(1, 2, len(heavy))
        return values / values.mean()

    return [draw_vector(len(columns[0])) for columns in samples]


def draw_counts(samples, rng):
    return [1.0 * rng.integers(1, 4, size=len(columns[0])) for columns in samples]


def average_over_tuples(tables, multiplicities, order):
    """Return the weighted means over tuples of distinct rows, and each sample's influence."""
    sample_indices = np.repeat(range(len(multiplicities)), order)
    weight = reduce(np.multiply.outer, [multiplicities[index] for index in sample_indices])
    rows = np.indices(weight.shape, sparse=True)
    for a, b in itertools.combinations(range(len(sample_indices)), 2):
        if sample_indices[a] == sample_indices[b]:
            weight = weight * (rows[a] != rows[b])
    weight = weight / weight.sum()
    means = np.array([(weight * table).sum() for table in tables])
    terms = np.array([weight * (table - mean) for table, mean in zip(tables, means, strict=True)])
    axes = set(range(1, terms.ndim))
    by_row = [terms.sum(axis=tuple(axes - {1 + order * s})) for s in range(len(multiplicities))]
    return means, [order * sums for sums in by_row]


def run_reference(name, samples, weights=None):
    columns = list(itertools.chain(*samples))
    if name == "energy" and weights:
        (x, y), (v, w) = columns, weights
        across, (cross_x, cross_y) = average_over_tuples([2 * abs(subtract(x, y))], weights, 1)
        mean_x, (within_x,) = average_over_tuples([abs(subtract(x))], [v], 2)
        mean_y, (within_y,) = average_over_tuples([abs(subtract(y))], [w], 2)
        return across - mean_x - mean_y, [cross_x - within_x, cross_y - within_y]
    weights = weights or [np.ones_like(arrays[0]) for arrays in samples]
    means, influence = average_over_tuples(FORMS[name].tables(*columns), weights, FORMS[name].order)
    return means, [influence[0][:1]] if name == "dcov" else influence


def assert_matches(actual, means, influence, *_):
    assert_allclose(actual.means, means, rtol=1e-9, atol=1e-13)
    for values, expected in zip(actual.influence, influence, strict=True):
        assert_allclose(values, expected, rtol=1e-9, atol=1e-13)


def assert_same_second_order(actual, expected):
    assert (actual is None) == (expected is None)
    if expected is not None:
        assert_allclose(actual, expected, rtol=1e-9, atol=1e-14)
