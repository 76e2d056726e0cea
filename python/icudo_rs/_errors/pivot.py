"""One decreasing function of the population value, from which the interval and the test follow.

For an estimate U and a population value θ it is T = (U − θ) / √V(θ), after Hall's transformation
if the estimate is skewed. With a constant V, that is Student's statistic. With V(θ) proportional
to (θ − low)(high − θ) it is the score statistic, which gives Wilson's (1927) interval.

Student's interval, with the end on the side of the skew moved out.

A few skewed totals often lack their long tail. The estimate and its error are then both too low,
and Student's statistic T is skewed the other way. Hall's (1992) transformation undoes that. Since
the skewness is itself imprecise, one side at most doubles. The other shrinks a little.

A lower confidence limit, and its test, for a statistic that is degenerate at its minimum θ₀.

The estimate U is θ plus a first-order term and a second-order term. For a positive semidefinite
kernel the first has a variance proportional to θ − θ₀. The second is a centred mixture of χ²
variables, whose upper tail is taken to be at most that of one χ²₁, or that of |Z| where it is
heavier. With one eigenvalue λ, U = λ(Z + δ)² − λ and θ = λδ², and the event |Z + δ| > δ + z is

    U − θ > s₂ (z² − 1) / √2 + s₁(θ) z,

where s₁ and s₂ are the standard deviations of the two terms. Its probability is
Φ(−z) + Φ(−z − 2δ). At θ₀ that is the whole two-sided level, since no θ lies below.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypedDict

import numpy as np

from icudo_rs._base.types import TINY, Floats
from icudo_rs._errors import curve


class IntervalShape(TypedDict, total=False):
    """The parameters of one value's interval other than its errors. The keys are pickled."""

    # The range of the value.
    low: float
    high: float
    # An upper limit on the degrees of freedom of the sampling error.
    freedom: float
    # For a score interval: the prior sampling variance over (θ − low)(high − θ), and its weight
    # against the observed ratio.
    usual: float
    weight: float
    # The factor on `weight` for the end that faces the nearer bound.
    bound_factor: float
    # The minimum sampling variance of a Student interval.
    floor: float
    # A continuity correction, by which an interval's ends move out.
    slack: float
    # The fields of `DegenerateLimit` for the sampling error alone. The limit is on the side
    # opposite to the skew, so a linear function of the value keeps both.
    null_distance: float
    second_order_fraction: float
    # Confidence curves (see `curve.py`): for the total error, and for the design error alone.
    curve: Floats
    design_curve: Floats


# The values of missing keys.
DEFAULT_SHAPE = IntervalShape(
    low=-np.inf,
    high=np.inf,
    freedom=np.inf,
    usual=0.0,
    weight=0.0,
    bound_factor=1.0,
    floor=0.0,
    slack=0.0,
    null_distance=0.0,
    second_order_fraction=0.0,
)


class Pivot(NamedTuple):
    """The parameters of T. Each is a number, or an array with an entry for each value."""

    value: Any
    # √V where V is constant.
    error: Any
    degrees_of_freedom: Any
    skew: Any = 0.0
    # The minimum fraction of its length that the short side of a skewed interval keeps.
    min_fraction: Any = 1.0
    low: Any = -np.inf
    high: Any = np.inf
    # V(θ) / ((θ − low)(high − θ)) for a score interval, and 0 for any other.
    rate: Any = 0.0
    continuity_correction: Any = 0.0
    # Maps the index of a value to its confidence curve, which then replaces T.
    curves: Mapping[int, Floats] = {}
    # `rate` for θ between the value and its nearer bound, over `rate` itself.
    bound_rate_ratio: Any = 1.0
    # Where it is tighter, it replaces the end on the side opposite to the skew.
    degenerate_limit: DegenerateLimit | None = None

    def compute_interval(self, level: float) -> tuple[Any, Any]:
        """Return the two values of θ at which T equals Student's quantiles for this `level`."""
        from scipy.special import stdtrit

        probability = min(max(level, 1e-15) / 2 + 0.5, 1 - 1e-16)
        quantile = stdtrit(self.degrees_of_freedom, probability)
        with np.errstate(all="ignore"):
            below, above = (
                invert_hall_transform(q, self.skew, self.min_fraction)
                for q in (quantile, -quantile)
            )
            if self.degenerate_limit:
                margin = self.degenerate_limit.compute_margin(probability)
                below = np.where(self.skew > 0, np.fmin(below, margin), below)
                above = np.where(self.skew < 0, np.fmax(above, -margin), above)
            low, high = self.value - below * self.error, self.value - above * self.error
            low, high = low - self.continuity_correction, high + self.continuity_correction
            if np.any(self.rate):
                is_score, slope = self.rate > 0, self._compute_skew_slope()
                down, up = self.value - self.low, self.high - self.value
                lower = self.low + self._compute_bound_distance(down, up, -slope, quantile)
                upper = self.high - self._compute_bound_distance(up, down, slope, quantile)
                low, high = np.where(is_score, lower, low), np.where(is_score, upper, high)
                # An end at a bound stays there, but rounding must take no end past the estimate.
                low, high = np.minimum(low, self.value), np.maximum(high, self.value)
        if self.curves:
            low, high, quantile = map(np.array, np.broadcast_arrays(low, high, quantile))
            for index, points in self.curves.items():
                low.flat[index], high.flat[index] = curve.find_interval(
                    points, quantile.flat[index]
                )
        return np.maximum(low, self.low), np.minimum(high, self.high)

    def _compute_skew_slope(self) -> Any:
        """Return the coefficient of the skew term in a score interval's V(θ).

        The term applies only on the side of the skew. It is this coefficient times the distances of
        θ from the estimate and from that side's bound. Midway between the bounds, V then grows with
        θ by the skewness times the error, as a count's does.
        """
        return self.skew * self.error * 2 / (self.high - self.low)

    def _compute_bound_distance(self, near: Any, far: Any, slope: Any, quantile: Any) -> Any:
        """Return the distance from one end of a score interval to the bound on its side.

        `near` is the estimate's distance from that bound, and `far` from the opposite one.
        """
        slope, start = np.maximum(slope, 0.0), np.maximum(near - self.continuity_correction, 0.0)
        # The skew term acts as if the far bound were nearer.
        rate = self._compute_variance_rate(near < far)
        far = (far + (near - start)) * (rate / (rate + slope))
        return _solve_score_equation(start, far, quantile**2 * (rate + slope))

    def _compute_variance_rate(self, faces_nearer_bound: Any) -> Any:
        """Return V(θ) / ((θ − low)(high − θ)) on one side of a score interval's estimate."""
        return self.rate * np.where(faces_nearer_bound, self.bound_rate_ratio, 1.0)

    def compute_pvalue(self, null: Any, alternative: str) -> Any:
        """Return the p-value of θ = `null`, which is never 0."""
        from scipy.special import stdtr

        with np.errstate(all="ignore"):
            difference = np.subtract(self.value, null)
            limit = self.continuity_correction
            corrections = {"less": -limit, "greater": limit}
            difference = difference - corrections.get(
                alternative, np.clip(difference, -limit, limit)
            )
            down, up, is_score = null - self.low, self.high - null, np.greater(self.rate, 0)
            distance = np.where(difference < 0, up, down)
            skew_term = np.maximum(-difference * self._compute_skew_slope(), 0.0) * distance
            rate = self._compute_variance_rate(
                difference * (self.low + self.high - 2 * self.value) > 0
            )
            error = np.where(is_score, np.sqrt(rate * down * up + skew_term), self.error)
            ratio = np.where(difference == 0, 0.0, difference / error)
            ratio = np.where(
                is_score, ratio, apply_hall_transform(ratio, self.skew, self.min_fraction)
            )
        # An unknown error rules nothing out, and neither does a certain value that equals the null.
        is_inconclusive = np.isinf(self.error) | ((difference == 0) & (error == 0))
        if self.curves:
            ratio, is_inconclusive, nulls = map(
                np.array, np.broadcast_arrays(ratio, is_inconclusive, null)
            )
            for index, points in self.curves.items():
                ratio.flat[index] = -curve.compute_score(points, nulls.flat[index], alternative)
                is_inconclusive.flat[index] = False
        below, above = np.less(null, self.low), np.greater(null, self.high)
        ratio = np.where(below, np.inf, np.where(above, -np.inf, ratio))
        tail = {"less": ratio, "greater": -ratio, "two-sided": -np.abs(ratio)}[alternative]
        pvalue = stdtr(self.degrees_of_freedom, tail) * (2 if alternative == "two-sided" else 1)
        if self.degenerate_limit:
            side = np.sign(self.skew)
            with np.errstate(all="ignore"):
                tighter = self.degenerate_limit.compute_pvalue(
                    side * difference / self.error, alternative == "two-sided"
                )
            applies = side != {"less": 1, "greater": -1, "two-sided": 0}[alternative]
            pvalue = np.where(applies & (tighter < pvalue), tighter, pvalue)
        return np.where(is_inconclusive & ~below & ~above, 1.0, np.maximum(pvalue, TINY))


def _solve_score_equation(near: Any, far: Any, scale: Any) -> Any:
    """Return the smaller x with (near − x)² = scale · x (near + far − x), without cancellation."""
    half = scale * (near + far) / 2
    return near**2 / (near + half + np.sqrt(scale * near * far + half**2))


def compute_score_rate(
    value: Any, sampling_error: Any, design_error: Any, shape: IntervalShape
) -> Any:
    """Return `Pivot.rate` for a `value` within its range.

    Few misordered tuples tend to understate the variance, and with none it is 0. So the prior rate
    `shape["usual"]` gets some weight where it exceeds the observed one.
    """
    span = shape["high"] - shape["low"]
    with np.errstate(all="ignore"):
        bound_product = (value - shape["low"]) * (shape["high"] - value)
        observed = np.where(bound_product > 0, np.square(sampling_error) / bound_product, 0.0)
        rate = observed + shape["weight"] * np.maximum(shape["usual"] - observed, 0.0)
        # Weighted tuples may take a sampled value closer to a bound than its design error.
        design_rate = np.square(design_error) / np.maximum(bound_product, design_error * span)
        rate = rate + np.where(design_error > 0, design_rate, 0.0)
    return np.where((shape["usual"] > 0) & np.isfinite(sampling_error + design_error), rate, 0.0)


# The short side may lose this fraction of its length, divided by the degrees of freedom.
SKEW_NARROWING = 3.0


def compute_min_fraction(narrowing: float, degrees_of_freedom: Any) -> Any:
    """Return the fraction of Student's margin that the short side keeps.

    It loses at most 9%, or, if that is more, part of what few degrees of freedom added to it. A
    greater loss costs coverage, since a large sample skewness often comes from one outlier.
    """
    max_loss = np.maximum(0.09, 0.5 / degrees_of_freedom)
    return 1 - np.minimum(narrowing / degrees_of_freedom, max_loss)


def apply_hall_transform(t: Any, skew: Any, min_fraction: Any) -> Any:
    """Transform T to follow Student's distribution more closely, within [T/2, T/`min_fraction`]."""
    with np.errstate(all="ignore"):
        hall = t + skew * t**2 / 3 + skew**2 * t**3 / 27 + skew / 6
        return _clip_between(np.where(np.isfinite(hall), hall, t), t / 2, t / min_fraction)


def invert_hall_transform(quantile: Any, skew: Any, min_fraction: Any) -> Any:
    """Return the T that `apply_hall_transform` maps to `quantile`."""
    shifted = quantile - skew / 6
    root = np.cbrt(1 + skew * shifted)
    hall = shifted * (3 / (root**2 + root + 1))
    return _clip_between(hall, quantile * min_fraction, 2 * quantile)


def _clip_between(value: Any, first: Any, second: Any) -> Any:
    return value.clip(np.minimum(first, second), np.maximum(first, second))


_SQRT_2 = math.sqrt(2)


class DegenerateLimit(NamedTuple):
    """Each field is a number or an array, in units of the standard error."""

    # U − θ₀, which is positive.
    distance: Any
    # s₂² over the variance of U. It is 0 for a value that has no such limit.
    second_order_fraction: Any
    degrees_of_freedom: Any

    def compute_margin(self, probability: float) -> Any:
        """Return U minus the limit, where z is Student's quantile at `probability`."""
        from scipy.special import stdtrit

        quantile = stdtrit(self.degrees_of_freedom, probability)
        second, first = np.sqrt(self.second_order_fraction), np.sqrt(1 - self.second_order_fraction)
        null_margin = second * np.maximum((quantile**2 - 1) / _SQRT_2, quantile)
        excess = np.maximum(self.distance - null_margin, 0.0)
        # The fraction of s₁ that is left at the limit.
        ratio = _solve_quadratic(self.distance, first * quantile, excess)
        return np.where(second > 0, null_margin + first * quantile * ratio, np.inf)

    def compute_pvalue(self, difference: Any, two_sided: bool) -> Any:
        """Return the p-value of θ = U − `difference`; if not `two_sided`, against greater θ."""
        from scipy.special import stdtr

        second = np.sqrt(self.second_order_fraction)
        remaining = np.maximum(1 - difference / self.distance, 0.0)
        first = np.sqrt((1 - self.second_order_fraction) * remaining)
        curvature = second / _SQRT_2
        score = _solve_quadratic(curvature, first, difference + curvature)
        score = np.minimum(score, difference / (first + second))
        opposite = score if two_sided else score + first / curvature
        pvalue = stdtr(self.degrees_of_freedom, -score) + stdtr(self.degrees_of_freedom, -opposite)
        return np.where((second > 0) & (difference > 0), pvalue, 1.0)


def _solve_quadratic(quadratic: Any, linear: Any, target: Any) -> Any:
    """Return the x ≥ 0 with `quadratic` · x² + `linear` · x = `target`, without cancellation."""
    root = 2 * target / (linear + np.sqrt(linear**2 + 4 * quadratic * target))
    return np.where(target > 0, root, 0.0)
