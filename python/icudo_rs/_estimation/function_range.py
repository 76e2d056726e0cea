"""The interval of a nonlinear function: its range over the confidence region of its arguments.

For one argument the region is that argument's interval. For several it is an ellipsoid, sized so
that a linear function would keep its own interval. The ranges at a grid of levels are stored as a
curve, so the result needs no reference to the function.

A user's function of a statistic's values, with its gradient by central differences.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._errors.curve import reflect_curve
from icudo_rs._errors.minimization import trace_minima
from icudo_rs._errors.pivot import IntervalShape, Pivot
from icudo_rs._estimation import covariance
from icudo_rs._estimation.base_estimate import BaseEstimate

# The range is computed at these confidence levels, and interpolated between them.
_LEVELS = (0.25, 0.5, 0.68, 0.8, 0.9, 0.95, 0.98, 0.99, 0.999, 1 - 1e-5, 1 - 1e-9, 1 - 1e-15)
# Multiples of the last level's score, which only the smallest p-values need.
_EXTRAPOLATIONS = np.array([2.0, 8.0])
# If values × arguments is greater, the search follows each value's gradient only.
_MAX_SEARCH_SIZE = 1024
_LINEARITY_TOLERANCE = 1e-6

# From standardized coordinates to the arguments that a value depends on.
type _Region = Callable[[Floats], Any]


def apply_function_range[E: BaseEstimate](
    tangent: E, arguments: BaseEstimate, function: Callable[[Floats], Any], gradient: Floats
) -> E:
    """Replace the intervals of the nonlinear values in `tangent`, the linearized `function`."""
    value = np.ravel(tangent.statistic)
    evaluate = partial(evaluate_or_nan, function, size=value.size)
    with np.errstate(all="ignore"):
        depends_on, is_linear = _probe_function(evaluate, arguments, value, gradient)
    if is_linear.all():
        return tangent
    shapes = list(tangent._interval_shapes or [IntervalShape()] * value.size)
    nonlinear = np.flatnonzero(~is_linear).tolist()
    for index in nonlinear:
        retained: Any = {
            k: v for k, v in shapes[index].items() if k in ("freedom", "floor", "slack")
        }
        shapes[index] = retained
    result = replace(tangent, _interval_shapes=tuple(shapes))
    keys: list[Literal["curve", "design_curve"]] = ["curve"]
    keys += ["design_curve"] if np.any(tangent.design_error) else []
    for key in keys:
        with np.errstate(all="ignore"):
            search = _RangeSearch(tangent, arguments, result, evaluate, key == "curve")
            for index in nonlinear:
                used = np.flatnonzero(depends_on[:, index])
                if (curve := search.build_curve(index, used, gradient[used, index])) is not None:
                    shapes[index][key] = curve
    return result


def _probe_function(
    evaluate: Callable[[Floats], Floats], arguments: BaseEstimate, value: Floats, gradient: Floats
) -> tuple[Array, Array]:
    """Return which arguments each value depends on, and which values stay on their tangent."""
    center, pivot = np.ravel(arguments.statistic), arguments._build_pivot()
    distance = np.abs(center) + 8 * np.nan_to_num(np.ravel(pivot.error), posinf=1.0)
    # Unequal fractions, so that a ratio cannot pass for linear.
    fractions = 0.9 - 0.4 * (np.arange(len(center)) * (math.sqrt(5) - 1) / 2 % 1)
    depends_on, is_linear = gradient != 0, np.ones(value.size, bool)
    for sign, bounds in (-1, np.ravel(pivot.low)), (1, np.ravel(pivot.high)):
        move = np.where(
            np.isfinite(bounds), fractions * (bounds - center), sign * distance / fractions
        )
        moves = np.vstack([np.diag(move), move])
        changes = np.array([evaluate(center + move) for move in moves]) - value
        tolerance = _LINEARITY_TOLERANCE * (np.abs(moves) @ np.abs(gradient)) + 1e-14 * abs(value)
        is_linear &= (np.abs(changes - moves @ gradient) <= tolerance).all(axis=0)
        depends_on |= changes[:-1] != 0
        # An argument may matter only once another has moved, as in a product of zeros.
        depends_on |= (changes[-1] != 0) & ~depends_on.any(axis=0)
    return depends_on, is_linear


class _RangeSearch:
    """Builds confidence curves, for the population value or else for the complete statistic."""

    def __init__(
        self,
        tangent: BaseEstimate,
        arguments: BaseEstimate,
        result: BaseEstimate,
        evaluate: Callable[[Floats], Floats],
        is_population: bool,
    ) -> None:
        from scipy.special import stdtrit

        self._evaluate, self._center = evaluate, np.ravel(arguments.statistic)
        self._tangent, self._arguments = (
            e._build_pivot(is_population) for e in (tangent, arguments)
        )
        self._tangent_ends, self._argument_ends = map(
            _tabulate_intervals, (self._tangent, self._arguments)
        )
        dof = np.ravel(result._build_pivot(is_population).degrees_of_freedom)
        # Values × levels.
        self._scores = stdtrit(dof[:, None], np.array([0.0, *_LEVELS]) / 2 + 0.5)
        parts = [p for p in arguments._get_covariance_components() if is_population or p["design"]]
        self._covariance = (
            covariance.build_matrix(parts) if parts else np.zeros([len(self._center)] * 2)
        )

    def build_curve(self, index: int, used: Indices, slopes: Floats) -> Floats | None:
        """Return the curve of value `index`, which has these `slopes` in the `used` arguments."""
        scores = self._scores[index]
        if len(used) == 1:
            region, radii = self._build_interval(int(used[0]), scores)
            dimension = 1
        elif np.isfinite(self._covariance[np.ix_(used, used)]).all():
            region, radii, dimension = self._build_ellipsoid(index, used, slopes)
        else:
            return None
        low, high = (
            np.broadcast_to(b, self._center.shape)[used]
            for b in (self._arguments.low, self._arguments.high)
        )
        point = self._center.copy()

        def compute_objective(sign: int, coordinates: Floats) -> float:
            point[used] = np.minimum(np.maximum(region(coordinates), low), high)
            return float(sign * self._evaluate(point)[index])

        sides = []
        for sign, side_radii in zip((1, -1), radii, strict=True):
            count = np.count_nonzero(np.isfinite(side_radii))
            extra = _EXTRAPOLATIONS if count == len(scores) else _EXTRAPOLATIONS[:0]
            grids = (np.append(a[:count], a[-1] * extra) for a in (side_radii, scores))
            admitted, minima = trace_minima(partial(compute_objective, sign), dimension, *grids)
            sides.append(np.array([-admitted[::-1], minima[::-1]]))
        return np.hstack([sides[0], reflect_curve(sides[1])])

    def _build_interval(self, argument: int, scores: Floats) -> tuple[_Region, Sequence[Floats]]:
        """The coordinate is the score at which the argument's own interval ends at a point."""
        low, high = self._argument_ends[:, :, argument]
        is_finite = np.isfinite(low) & np.isfinite(high)
        coordinates, offsets = scores[is_finite], np.array([low, high])[:, is_finite] - low[0]
        if is_finite.all():
            coordinates = np.append(coordinates, coordinates[-1] * _EXTRAPOLATIONS)
            offsets = np.hstack([offsets, offsets[:, -1:] * _EXTRAPOLATIONS])
        grid = np.append(-coordinates[:0:-1], coordinates)
        points = low[0] + np.append(offsets[0, :0:-1], offsets[1])
        radii = np.where(is_finite, scores, math.inf)
        return partial(np.interp, xp=grid, fp=points), [radii, radii]

    def _build_ellipsoid(
        self, index: int, used: Indices, slopes: Floats
    ) -> tuple[_Region, Sequence[Floats], int]:
        """Return the region, its radii for the lower and the upper ends, and its dimension."""
        matrix, error = self._covariance[np.ix_(used, used)], np.ravel(self._tangent.error)[index]
        radii = [self._scores[index]] * 2
        if slopes.any() and error > 0:
            # The tangent's interval may rest on more variance than the data show.
            direction, excess = slopes / (slopes @ slopes), error**2 - slopes @ matrix @ slopes
            matrix = matrix + max(excess, 0.0) * np.outer(direction, direction)
            ends = self._tangent_ends[:, :, index]
            radii = list(np.abs(ends - ends[:, :1]) / math.sqrt(slopes @ matrix @ slopes))
        # A symmetric root keeps the axes near the arguments, along which kinks usually lie.
        deviations = np.sqrt(matrix.diagonal())
        correlations = np.nan_to_num(matrix / np.outer(deviations, deviations))
        eigenvalues, vectors = np.linalg.eigh(correlations)
        root = deviations[:, None] * (vectors * np.sqrt(eigenvalues.clip(0)) @ vectors.T)
        if len(used) * len(self._scores) > _MAX_SEARCH_SIZE and (steepest := slopes @ root).any():
            root = root @ steepest[:, None] / np.linalg.norm(steepest)
        center = self._center[used]
        return lambda coordinates: center + root @ coordinates, radii, root.shape[1]


def _tabulate_intervals(pivot: Pivot) -> Floats:
    """Return the interval ends as sides × levels × values, starting with level 0."""
    value = np.ravel(pivot.value)
    ends = [
        (value, value),
        *(tuple(map(np.ravel, pivot.compute_interval(level))) for level in _LEVELS),
    ]
    return np.array(ends).swapaxes(0, 1)


# The first step is this fraction of the argument. It then grows or shrinks by this factor.
_FIRST_STEP, _STEP_FACTOR = 2.0**-14, 8.0
# A step is accepted if rounding and curvature change the slope by at most this fraction.
_SLOPE_TOLERANCE = 1e-7
_EPSILON = float(np.finfo(float).eps)


def require_function(function: object, name: str) -> None:
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of the array of values, such as lambda v: v[0] / v[1], "
            f"not {type(function).__name__}"
        )


def require_defined(value: Floats, arguments: object, name: str) -> None:
    if not np.isfinite(value).all():
        raise ValueError(
            f"{name} has no finite value or slope at {arguments}; the delta method needs a "
            "function that is smooth there"
        )


def differentiate(function: Callable[[Floats], Any], arguments: Floats) -> tuple[Floats, Floats]:
    """Return the value at `arguments`, and the gradient as arguments × values.

    Where the function or its slope is not finite, the value is NaN and the gradient 0.
    """
    with np.errstate(all="ignore"):
        value = _evaluate(function, arguments)
        gradient = np.zeros((len(arguments), value.size))
        if np.isfinite(value).all():
            gradient = np.array(
                [
                    _estimate_derivative(function, arguments, index, value.ravel())
                    for index in range(len(arguments))
                ]
            )
    is_defined = np.isfinite(gradient).all(axis=0) & np.isfinite(value.ravel())
    value = np.where(is_defined.reshape(value.shape), value, math.nan)
    return value, np.where(is_defined, gradient, 0.0)


def _evaluate(function: Callable[[Floats], Any], arguments: Floats) -> Floats:
    """Return `function(arguments)` as floats, which must be a number or a vector."""
    output = function(arguments.copy())
    try:
        value = np.asarray(output)
    except ValueError:
        value = np.asarray(None)
    if value.dtype.kind not in "biuf" or value.ndim > 1 or value.size == 0:
        raise TypeError("combine's function must return a real number, or a flat array of them")
    return value.astype(np.float64)


def evaluate_or_nan(function: Callable[[Floats], Any], arguments: Floats, size: int) -> Floats:
    """Return the function's `size` values at `arguments`, or NaNs outside its domain."""
    try:
        value = _evaluate(function, arguments).ravel()
    except ArithmeticError, ValueError:
        return np.full(size, math.nan)
    return value if len(value) == size else np.full(size, math.nan)


def _estimate_derivative(
    function: Callable[[Floats], Any], arguments: Floats, index: int, value: Floats
) -> Floats:
    """Return the partial derivative in argument `index`, by Richardson's (1911) extrapolation.

    It searches for a step at which the central differences of that step and of half of it agree.
    """

    def compute_difference(step: float) -> Floats:
        points = np.tile(arguments, (2, 1))
        points[:, index] += step, -step
        above, below = (evaluate_or_nan(function, point, len(value)) for point in points)
        return np.asarray((above - below) / (points[0, index] - points[1, index]))

    size = abs(float(arguments[index]))
    max_step = _FIRST_STEP * max(float(np.abs(arguments).max()), 1.0)
    step = _FIRST_STEP * size or max_step
    best, min_error = np.full(len(value), math.nan), np.full(len(value), math.inf)
    direction = 0
    for _ in range(400):
        wide, narrow = compute_difference(step), compute_difference(step / 2)
        rounding, curvature = _EPSILON * np.abs(value) / step, np.abs(wide - narrow)
        # A difference of exactly 0 may only mean that the step was lost in a sum.
        error = np.where(narrow == 0, 1.0, (rounding + curvature) / np.abs(narrow))
        is_better = (error < min_error) | ((best == 0) & (narrow != 0) & np.isfinite(error))
        best = np.where(is_better, narrow + (narrow - wide) / 3, best)
        min_error = np.where(is_better, error, min_error)
        if (min_error <= _SLOPE_TOLERANCE).all():
            break
        is_too_long = (
            not np.isfinite(wide).all()
            or (curvature > 4 * rounding + _SLOPE_TOLERANCE * np.abs(narrow)).any()
        )
        direction = direction or (-1 if is_too_long else 1)
        step *= _STEP_FACTOR**direction
        if (
            step > max_step * _STEP_FACTOR
            or step < max(16 * _EPSILON * size, 1e-300)
            or (direction < 0 and not is_too_long)
        ):
            break
    return best
