"""Confidence curves: the interval and the test of a quantile (Sen 1968; Woodruff 1952).

Let F(θ) be the fraction of tuples with values up to θ. The interval holds every θ at which the
score (F(θ) − q) / error, or a rank test's score, lies within Student's quantiles, so it needs no
density. A curve is a polyline through points (score, θ), stored as two nondecreasing rows. θ is
constant along tied values, and the score is constant between values.
"""

import math

import numpy as np

from icudo_rs._base.types import Floats

# An interval that is open at 0 ends at this multiple of the nearest nonzero value.
_OPEN_END_FACTOR = 2.0**-30


def find_interval(curve: Floats, critical_value: float) -> tuple[float, float]:
    """Return the range of θ whose scores lie within ±`critical_value`. It may be unbounded."""
    low = -_find_upper_limit(reflect_curve(curve), critical_value)
    return low, _find_upper_limit(curve, critical_value)


def compute_score(curve: Floats, value: float, alternative: str) -> float:
    """Return the score at θ = `value`. Within a tie, take the most conservative one."""
    scores, values = reflect_curve(curve)
    min_score = -_interpolate_right(values, scores, -value)
    max_score = _interpolate_right(curve[1], curve[0], value)
    two_sided = min(max(min_score, 0.0), max_score)
    return {"less": min_score, "greater": max_score}.get(alternative, two_sided)


def reflect_curve(curve: Floats) -> Floats:
    """Return the curve of −θ."""
    return -curve[:, ::-1]


def transform_curve(curve: Floats, slope: float, offset: float) -> Floats:
    """Return the curve of `slope` · θ + `offset`."""
    scores, values = curve if slope > 0 else reflect_curve(curve)
    with np.errstate(over="ignore"):
        return np.array([scores, abs(slope) * values + offset])


def clip_scores_at_zero(curve: Floats, zero_score: float) -> Floats:
    """Return `curve` with its range of scores at θ = 0 cut off at the rank test's `zero_score`.

    If that test rejects 0 although the median is 0, the interval runs from just beside 0 to the
    next value on the side that the test favours.
    """
    if zero_score > 0:
        return reflect_curve(clip_scores_at_zero(reflect_curve(curve), -zero_score))
    scores, values = curve
    start, stop = values.searchsorted(0.0), values.searchsorted(0.0, "right")
    if zero_score == 0 or start == stop or stop == len(values):
        return curve
    zero_score, last_score = max(zero_score, scores[start]), scores[stop - 1]
    next_value, epsilon = values[stop], values[stop] * _OPEN_END_FACTOR
    points = [(zero_score, 0.0), (zero_score, epsilon), (min(last_score, 0.0), epsilon)]
    points += [(0.0, next_value), (last_score, next_value)] if last_score >= 0 else []
    curve = np.hstack([curve[:, : start + 1], np.transpose(points), curve[:, stop:]])
    curve[0] = np.maximum.accumulate(curve[0])
    return curve


def _find_upper_limit(curve: Floats, critical_value: float) -> float:
    if critical_value >= curve[0, -1]:
        return math.inf
    return _interpolate_right(curve[0], curve[1], critical_value)


def _interpolate_right(xs: Floats, ys: Floats, x: float) -> float:
    """Interpolate linearly at `x`, taking the greatest y where `xs` has duplicates."""
    after = int(xs.searchsorted(x, "right"))
    if after in (0, len(xs)):
        return float(ys[max(after - 1, 0)])
    (x0, x1), (y0, y1) = xs[after - 1 : after + 1].tolist(), ys[after - 1 : after + 1].tolist()
    if x == x0 or y0 == y1:
        return float(y0)
    return float(min(y0 + (x - x0) / (x1 - x0) * (y1 - y0), y1))
