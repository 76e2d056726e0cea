"""Helpers for the statistics that are ratios of means over pairs."""

import math

import numpy as np

from icudo_rs._base.types import Array, Floats


def compare(a: Array, b: Array) -> Floats:
    """Return sign(a − b), without a subtraction that could overflow or round."""
    signs: Floats = np.subtract(a > b, a < b, dtype=np.float64)
    return signs


def combine_conditional_mean(means: Floats) -> tuple[float, Floats]:
    """Return the mean over the pairs where the kernel is defined, and its gradient.

    `means` holds the mean over all pairs, and the fraction of pairs where it is defined.
    """
    overall_mean, defined_fraction = means
    if defined_fraction <= 0:
        return make_undefined_ratio(means)
    ratio = float(overall_mean / defined_fraction)
    return ratio, np.array([1, -ratio]) / defined_fraction


def make_undefined_ratio(means: Floats) -> tuple[float, Floats]:
    """Return NaN and a zero gradient. The design error is then unknown, so sampling continues."""
    return math.nan, np.zeros_like(means)
