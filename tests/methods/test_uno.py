"""Uno's concordance in the core, against derivatives in the weights."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.methods.influence_forms import (
    SEEDS,
    assert_matches,
    assert_same_second_order,
    draw_samples,
    draw_small_samples,
    draw_weights,
    run_form,
    tabulate_concordance,
)


def compute_uno_means(time, event, risk, weights):
    """Return Uno's two means. Complex `weights` give exact derivatives by the complex step."""
    censoring_survival = np.ones_like(weights)
    for step_time in np.unique(time[time < time.max()]):
        surviving_weight = weights[time > step_time].sum()
        censoring_survival[time > step_time] /= (
            1 + weights[(time == step_time) & (event == 0)].sum() / surviving_weight
        )
    pairs = np.outer(weights, weights) * (1 - np.eye(len(time)))
    tables = tabulate_concordance(time, event, risk, 1 / censoring_survival**2)
    return np.array([(pairs * table).sum() / pairs.sum() for table in tables])


@settings(max_examples=60)
@given(seed=SEEDS, tied=st.booleans(), shape=st.sampled_from([None, "mild", "skewed", "one heavy"]))
def test_uno_influence_is_the_derivative_in_the_weights(seed, tied, shape):
    rng = np.random.default_rng(seed)
    [columns] = samples = draw_small_samples("uno", rng, tied)
    multiplicities = shape and draw_weights(samples, rng, shape)
    weights = multiplicities[0] if multiplicities else np.ones(len(columns[0]))
    perturbed = weights * (1 + 1e-30j * np.eye(len(weights)))
    slopes = np.transpose([compute_uno_means(*columns, row).imag / 1e-30 for row in perturbed])
    actual, means = run_form("uno", samples, multiplicities), compute_uno_means(*columns, weights)
    assert_allclose(actual.means, means, rtol=1e-9)
    assert_allclose(actual.influence[0], slopes, rtol=1e-9, atol=1e-13 * means[1])


def test_uno_without_censoring_is_harrell():
    rng = np.random.default_rng(11)
    samples = draw_samples("uno", [50], rng)
    samples[0][1][:] = 1
    weights = draw_weights(samples, rng, "mild")
    actual, expected = (run_form(name, samples, weights) for name in ("uno", "concordance"))
    assert_matches(actual, *expected)
    assert_same_second_order(actual.second_order, expected.second_order)
