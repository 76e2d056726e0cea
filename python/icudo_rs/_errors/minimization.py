"""The minimum of a function over nested confidence regions.

The function's arguments are standardized, so each region is a ball around the origin. The function
may have kinks, poles and a restricted domain, outside which it returns NaN.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from icudo_rs._base.types import Floats

type Objective = Callable[[Floats], float]

# The search ends at these step lengths, as fractions of the radius: for a point on the surface of
# the ball, and for one inside it, which may be near a pole or a limit of the function's range.
_SURFACE_TOLERANCE, _INTERIOR_TOLERANCE = 4e-3, 1e-9
# A function is unbounded if steps below this length make up this fraction of its whole decrease.
_POLE_STEP, _POLE_FRACTION = 1e-4, 0.1
# Fractions of the way from the last bounded ball to a pole, at which further minima are found.
_POLE_APPROACH = 0.3, 0.6, 0.8, 0.95
_MAX_ITERATIONS = 150
# Antithetic pairs of normal draws for the function's median, and the distance that few exceed.
_DRAW_PAIRS, _MAX_DRAW_DISTANCE = 48, 5.0
# A median bias below this fraction of the decrease at `_REFERENCE_RADIUS` is ignored.
_NEGLIGIBLE_BIAS, _REFERENCE_RADIUS = 0.02, 2.0


class Minimum(NamedTuple):
    point: Floats
    value: float
    radius: float
    is_unbounded: bool = False


def trace_minima(
    objective: Objective, dimension: int, radii: Floats, scores: Floats
) -> tuple[Floats, Floats]:
    """Return increasing scores and the minimum of `objective` that each one admits.

    `radii` increase from 0, and `scores` are their test statistics if `objective` is linear. The
    result ends early if the function is unbounded.
    """
    origin = np.zeros(dimension)
    minima, pole_distance = [Minimum(origin, objective(origin), 0.0)], math.inf
    pending = radii[1:].tolist()
    while pending:
        minimum = _minimize_in_ball(objective, minima[-1], pending.pop(0), minima[0].value)
        if not minimum.is_unbounded:
            minima.append(minimum)
        elif pole_distance == math.inf:
            pole_distance, reached = float(np.linalg.norm(minimum.point)), minima[-1].radius
            remaining = max(pole_distance - reached, _SURFACE_TOLERANCE * reached)
            pending = [reached + fraction * remaining for fraction in _POLE_APPROACH]
        else:
            break
    values = np.array([minimum.value for minimum in minima])
    distances = np.array([np.linalg.norm(minimum.point) for minimum in minima])
    ball_radii = np.array([minimum.radius for minimum in minima])
    is_interior = distances < ball_radii * (1 - _SURFACE_TOLERANCE)
    # A value is admitted as soon as a ball reaches its point.
    is_new = np.diff(values, prepend=math.inf) < 0
    admitted = np.interp(np.where(is_new & is_interior, distances, ball_radii), radii, scores)
    # Draws that cross a pole would pass for bias.
    if dimension > 1 and pole_distance > _MAX_DRAW_DISTANCE:
        # A curve is unbounded past its last score, so that one is not lowered.
        admitted[:-1] *= _compute_bias_factors(objective, minima)[:-1]
    # The search stops just short of a limit such as 0 or 1, which the interval must include.
    limits = np.floor(values)
    is_at_limit = is_interior & (values - limits < 1e-3 * (values[0] - values))
    values = np.where(is_at_limit, limits, values)
    return np.maximum.accumulate(admitted), np.minimum.accumulate(values)


def _minimize_in_ball(
    objective: Objective, previous: Minimum, radius: float, origin_value: float
) -> Minimum:
    """Descend from the best of the `previous` minimum, its ray, and the ends of the axes."""
    axes, previous_radius = np.eye(len(previous.point)), previous.radius
    starts = [*(radius * axes), *(-radius * axes)]
    if previous_radius > 0 and len(axes) > 1:
        starts.append(previous.point * (radius / previous_radius))
    point, value = previous.point, previous.value
    for start in starts:
        if (start_value := objective(start)) < value:
            point, value = start, start_value
    was_interior = np.linalg.norm(point) < previous_radius * (1 - _SURFACE_TOLERANCE)
    if point is previous.point and was_interior:
        return previous._replace(radius=radius)

    step, coarse_value = float(radius - previous_radius), value
    for _ in range(_MAX_ITERATIONS):
        is_on_surface = np.linalg.norm(point) >= radius * (1 - _SURFACE_TOLERANCE)
        if step <= radius * (_SURFACE_TOLERANCE if is_on_surface else _INTERIOR_TOLERANCE):
            break
        # Differences as wide as the step average the slopes on both sides of a kink.
        probes = np.array([[objective(point + s * step * a) for a in axes] for s in (-1, 1)])
        probes = np.where(np.isfinite(probes), probes, value)
        direction = probes[0] - probes[1]
        direction /= np.hypot.reduce(np.abs(direction)) or 1.0
        if is_on_surface and direction @ point >= radius * (1 - 1e-4):
            break
        candidate = point + step * direction
        candidate *= radius / max(np.linalg.norm(candidate), radius)
        if (candidate_value := objective(candidate)) < value:
            is_slow = is_on_surface and value - candidate_value < 1e-3 * (origin_value - value)
            point, value = candidate, candidate_value
            coarse_value = value if step > _POLE_STEP * radius else coarse_value
            step /= 3 if is_slow else 1
        else:
            step /= 3
    is_unbounded = coarse_value - value > _POLE_FRACTION * (origin_value - value)
    return Minimum(point, value, radius, is_unbounded)


def _compute_bias_factors(objective: Objective, minima: list[Minimum]) -> Floats:
    """Return the fraction of each decrease that the estimate's median bias does not explain.

    Were a minimum's point the population value, noise alone would raise a convex function, such as
    the greatest of several equal values. A ratio or a monotone function has no median bias.
    """
    draws = np.random.default_rng(0).standard_normal((_DRAW_PAIRS, len(minima[0].point)))
    draws = np.vstack([draws, -draws])

    def compute_factor(minimum: Minimum) -> float:
        decrease = minima[0].value - minimum.value
        values = np.array([objective(minimum.point + draw) for draw in draws])
        if not decrease > 0 or np.isnan(values).all():
            return 1.0
        bias = float(np.nanmedian(values)) - minimum.value
        return min(max(1 - bias / decrease, 0.0), 1.0)

    reference = min(minima, key=lambda each: abs(each.radius - _REFERENCE_RADIUS))
    if compute_factor(reference) > 1 - _NEGLIGIBLE_BIAS:
        return np.ones(len(minima))
    distinct = {minimum.value: minimum for minimum in minima}
    factors = {value: compute_factor(each) for value, each in distinct.items()}
    return np.array([factors[minimum.value] for minimum in minima])
