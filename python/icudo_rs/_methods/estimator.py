"""The interfaces of the estimators, and the `Measurement` that they return."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from icudo_rs._base.types import Array, Floats
from icudo_rs._errors.influence import Influence
from icudo_rs._errors.moments import Moments
from icudo_rs._errors.variance import Influences

if TYPE_CHECKING:
    from icudo_rs._errors.pivot import IntervalShape
    from icudo_rs._methods.extreme_values import Subsample
    from icudo_rs._methods.quantiles.distribution import Quantile

# A difference below this fraction of its terms is attributed to rounding.
ROUNDING_TOLERANCE = 2e-14
# A design variance is unstable while over this fraction is extrapolated from a few unsampled terms.
MAX_UNCERTAIN_FRACTION = 1 / 4


class DesignVariance(NamedTuple):
    """The variance of each value around the complete statistic."""

    variance: Floats
    degrees_of_freedom: float
    # For several values, a k × k matrix from which their correlations follow, if known.
    products: Floats | None = None
    # Whether it depends on so few large terms that another round must confirm it.
    is_unstable: bool = False
    # The factor by which it must lie below the goal.
    safety_factor: float = 1.0
    # Whether more work cannot change each value, as for a quantile deep among ties.
    is_final: Array | bool = False
    # Whether it is the variance of nearly normal replicates, so that Student's t applies exactly.
    is_normal: bool = False

    def add_unsampled(self, squared_bias: Floats | float, uncertain: Floats) -> DesignVariance:
        """Add the variance of terms observed only outside the estimate's sample."""
        total = self.variance + squared_bias + uncertain
        is_unstable = self.is_unstable or bool((uncertain > MAX_UNCERTAIN_FRACTION * total).any())
        return self._replace(variance=total, is_unstable=is_unstable)


class SecondOrderVariance(NamedTuple):
    """The term of the sampling variance that comes from pairs of rows, for each value."""

    term: Floats
    # Its standard error, where it is estimated from random tuples.
    error: Floats | float = 0.0
    # Whether it assumes normal kernel values, which understates it for skewed ones.
    approximate: bool = False


class Measurement(NamedTuple):
    """An estimator's result after a round. All but `means` describes the statistic's values."""

    # The kernel's k means.
    means: Floats
    values: Floats
    # One for each sample.
    influence: Influences
    # The total over all rounds so far.
    evaluations: int
    # None if it was not measured.
    second_order: SecondOrderVariance | None = None
    # None if the values are exact.
    design: DesignVariance | None = None
    # The shape of the kernel's value on one tuple: () or (k,).
    shape: tuple[int, ...] = ()
    # For each sample, if `influence` has only Σψᵢ²: the moments of a single value's influence, or
    # the influence of representative rows whose `counts` add up to the sample's size.
    moments: Sequence[Moments | Influence] = ()
    # Whether `influence` is each row's over all tuples, nearly as an exact estimator would give it.
    full_influence: bool = False
    # If there are any, `values` are the fractions of tuples below these quantiles.
    quantiles: Sequence[Quantile] = ()
    # The number of sampled tuples behind the quantiles, excluding pilots and row passes.
    quantile_tuples: int = 0
    # The inputs of each value's interval, if they depend on more than the statistic.
    shapes: Sequence[IntervalShape] = ()


class GrowthSchedule(NamedTuple):
    """How an estimator's total work grows from one round to the next."""

    # The design variance falls at most as fast as work to the power −rate.
    rate: float
    # The limits of one step's factor. Far from the goal, the variance is too imprecise for more.
    min_factor: float
    max_factor: float
    # A round aims this factor past the goal, if another round would be expensive.
    overshoot: float = 1.0

    def compute_factor(self, variance_ratio: float) -> float:
        """Return the factor on the work that reduces the design variance by `variance_ratio`."""
        target: float = (self.overshoot * variance_ratio) ** (1 / self.rate)
        return min(max(target, self.min_factor), self.max_factor)


class RowPasses(Protocol):
    """Passes that give two independent, noisy estimates of the influence of each row."""

    # The evaluations so far, the minimum for one pass, and the predicted seconds per evaluation.
    evaluations: int
    min_evaluations: int
    seconds: float

    @property
    def subsamples(self) -> Sequence[Subsample]:
        """Subsamples of the tuples evaluated in each pass."""

    def start(self, budget: int, means: Floats) -> float:
        """Run a first pass. Return its size, or `inf` if a larger one would gain nothing."""

    def run(self, size: int, means: Floats) -> None:
        """Replace the estimates by those of a pass of at most `size` evaluations."""

    def compute_influence(self, means: Floats) -> list[Influence]: ...


class Estimator(ABC):
    """Computes one problem in rounds, each of which gives a more precise `Measurement`."""

    # The text of `Estimate.design`.
    description: str
    # The minimum budget of the first round.
    min_evaluations: int = 0
    growth = GrowthSchedule(1, 2, 8)
    # The number of times that the rows were reordered. Row passes must restart after each.
    reorder_count = 0

    @abstractmethod
    def predict_cost(self, factor: float) -> int:
        """Return the evaluations of a round that multiplies the work so far by `factor`."""

    @abstractmethod
    def run_round(self, factor: float, budget: int) -> Measurement | None:
        """Multiply the work by `factor` within `budget` evaluations, or return None if too few.

        The first round ignores `factor`.
        """

    def add_unsampled_variance(
        self, subsamples: Sequence[Subsample], measurement: Measurement
    ) -> Measurement:
        """Increase the design variance for extreme values that only `subsamples` contain."""
        return measurement

    def make_row_passes(self, rng: np.random.Generator) -> RowPasses | None:
        """Return passes that estimate each row's influence, or None if the rounds already do."""
        return None

    def predict_total_cost(self, evaluations: int, variance_ratio: float) -> float:
        """Predict the total work that reduces the variance at `evaluations` by `variance_ratio`."""
        return float(evaluations * variance_ratio ** (1 / self.growth.rate))


class Shortcut(ABC):
    """An estimator of a single value that may need far fewer evaluations than sampling.

    Each round targets a design `variance`. `alternative_cost` is the cost of reaching it otherwise.
    """

    description: str

    @property
    @abstractmethod
    def evaluations(self) -> int:
        """The total so far, including those that `predict_cost` made."""

    @abstractmethod
    def predict_cost(self, variance: float, alternative_cost: float, budget: int) -> float:
        """Predict the further evaluations needed, or return `inf` if it cannot run."""

    @abstractmethod
    def run_round(
        self, variance: float, alternative_cost: float, budget: int
    ) -> Measurement | None:
        """Run a round within `budget` evaluations, or return None if they are too few."""


class ExactEstimator(Estimator):
    """An estimator whose first round gives the complete statistic."""

    evaluations: int
    # The predicted time on one core.
    seconds: float
    # Whether it deduplicates rows itself.
    deduplicates_rows = False

    @abstractmethod
    def compute_means(self) -> Floats:
        """Return the kernel's complete means without errors, in the shape of one tuple's value."""

    def predict_cost(self, factor: float) -> int:
        return self.evaluations

    def make_block_estimator(self, rng: np.random.Generator) -> Estimator | None:
        """Return an estimator that applies this one within random blocks of rows, if any."""
        return None

    def make_shortcut(self, rng: np.random.Generator) -> Shortcut | None:
        return None


def propagate_variance(covariance: Floats, gradient: Sequence[float]) -> float:
    """Return gᵀCg for a small matrix: 0 if it is within rounding of 0, and `inf` on overflow."""
    variance = magnitude = 0.0
    for row, entries in enumerate(covariance.tolist()):
        for column, entry in enumerate(entries):
            term = entry * gradient[row] * gradient[column]
            variance += term
            magnitude += abs(term)
    if not math.isfinite(magnitude):
        return math.inf
    return variance if variance > ROUNDING_TOLERANCE * magnitude else 0.0


def validate_value_range(ranges: Iterable[float]) -> None:
    """Raise `ValueError` if the square of any of `ranges` could overflow, or underflow to 0."""
    if any(width > 1e140 or 0 < width < 1e-140 for width in ranges):
        raise ValueError(
            "kernel values must vary by between 1e-140 and 1e140 for their errors to be "
            "computed; rescale the data or the kernel"
        )
