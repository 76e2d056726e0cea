"""`Statistic` defines what to compute, and `Problem` binds it to validated rows."""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from itertools import repeat
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Floats
from icudo_rs._designs.expansion import build_expansion
from icudo_rs._designs.ordering import PermutedSample
from icudo_rs._errors.influence import Influence
from icudo_rs._errors.variance import Influences, RowInfluence
from icudo_rs._input.conversion import ArgumentKind
from icudo_rs._input.dependence_groups import has_dependent_tuples, mark_dependent_samples
from icudo_rs._input.fingerprint import Fingerprint, compute_fingerprint
from icudo_rs._input.read import read_arguments, read_samples
from icudo_rs._input.row_options import RowOptions, check_cluster_count
from icudo_rs._input.rows import Rows, count_omitted_rows, require_min_rows
from icudo_rs._kernels.definition import KernelDefinition, repeat_by_slot
from icudo_rs._kernels.evaluator import Evaluator
from icudo_rs._kernels.symmetry import check_symmetry
from icudo_rs._methods.extreme_values import Subsample

if TYPE_CHECKING:
    from icudo_rs._methods.estimator import ExactEstimator

# Maps a kernel's k means to the statistic and its gradient, for the delta method. For several
# values, the gradient is means × values.
type Combine = Callable[[Floats], tuple[Any, Floats]]
# A call's arguments by name. Each group has the row-aligned arguments of one sample.
type ArgumentGroups = Sequence[Mapping[str, object]]
# Returns an exact estimator for a problem, or None if it does not apply to the rows.
type EstimatorFactory = Callable[[Problem], ExactEstimator | None]
# The settings that determine a value's unit, as pairs such as ("bandwidth", "2.5").
type MeasurementUnit = tuple[tuple[str, str], ...]

# A value that exceeds a bound by less than this is attributed to rounding.
_BOUNDS_TOLERANCE = 1e-12


class Statistic(NamedTuple):
    """The definition of a statistic, for the planner, the estimators and Dask. It must pickle."""

    name: str
    kernel: KernelDefinition
    # How to read each argument of a group. Without kinds, a group is one array or `Sample`.
    kinds: Sequence[ArgumentKind] = ()
    # If None, the statistic is the kernel's mean.
    combine: Combine | None = None
    bounds: tuple[float, float] = (-math.inf, math.inf)
    # Factories of exact estimators that are faster than enumeration, in order of preference.
    exact_estimators: Sequence[EstimatorFactory] = ()
    # Runs after the rows are read. It may reject or reorder them, or choose parameters. Dask runs
    # it on a trial block, and uses the returned statistic for every block.
    prepare: Callable[[Problem], Problem] | None = None
    # Values chosen from the data, which the result reports.
    parameters: Mapping[str, Any] = {}
    # Whether the first argument has class labels, which `prepare` splits into the kernel's samples.
    stratified: bool = False
    # Maps each unsupported option, or "Dask collections", to a hint for the error message.
    unsupported_options: Mapping[str, str] = {}
    # Hints for error messages, as in `read_arguments`.
    hints: Mapping[str, str] | None = None
    # The interval method: "score" for a fraction of ordered tuples between finite `bounds`, and
    # "skew" for any other mean. See `_estimation/interval_shapes.py`.
    interval: Literal["score", "skew"] = "skew"
    # For "score": maps a sample and the kernel's means to its equivalent number of independent
    # rows. The default is its effective size.
    effective_rows: Callable[[Rows, Floats], float] | None = None
    # For "score": how far down and up rare rows would move the value, as in `_errors/tie_steps.py`.
    # It takes the samples, means, sampling error and design effect.
    rare_row_steps: Callable[[Sequence[Rows], Floats, float, float], Floats] | None = None
    # The value under the typical cause of degeneracy, or None if there is no such cause.
    degenerate_at: float | None = 0.0
    # Whether the variance grows with the distance from that value, as for a noncentral χ².
    noncentral: bool = False
    # Whether tiles may multiply its rows in float32.
    allows_float32: bool = False
    # If there are levels, the statistic is these quantiles of the kernel's values, with this shape.
    levels: tuple[float, ...] = ()
    shape: tuple[int, ...] = ()
    # Maps the means to the number of leading values that the goal applies to. The default is all.
    count_goal_values: Callable[[Floats], int] | None = None
    # Whether tuples within one cluster or time block count, as other libraries define the value.
    keeps_dependent_tuples: bool = False
    measurement_unit: MeasurementUnit = ()

    def build_problem(
        self,
        groups: ArgumentGroups,
        nan_policy: str,
        runtime: Runtime,
        options: RowOptions | None = None,
        *,
        is_full_dataset: bool = True,
        distinct: bool = True,
    ) -> Problem:
        """Read and validate a call's arguments. With `distinct`, require the rows for one tuple."""
        attached = options.read_arrays(runtime) if options else ()
        leading = [next(iter(g.values())) for g in groups] if options or not self.kinds else []
        if self.kinds:
            samples = read_arguments(groups, self.kinds, nan_policy, attached, self.hints)
        else:
            samples = read_samples(
                leading, nan_policy, ranked=self.kernel.ranked, attached=attached
            )
        samples = options.attach_to(samples, leading) if options else samples
        if not self.kinds:
            self.kernel.validate_samples(samples)
        if distinct and not self.stratified:
            require_min_rows(samples, self.kernel.orders)
        sizes = tuple([rows.size for rows in samples])
        omitted_rows = count_omitted_rows(samples)
        problem = Problem(self, samples, runtime, is_full_dataset, sizes, omitted_rows)
        if options and options.influence:
            arguments = [group.values() for group in groups]
            fingerprints = map(compute_fingerprint, arguments, samples, repeat(self.kinds))
            problem = problem._replace(fingerprints=tuple(fingerprints))
        problem = self.prepare(problem) if self.prepare else problem
        for rows in problem.samples if options else ():
            check_cluster_count(rows)
        is_dependent = options and not options.specified.isdisjoint({"clusters", "serial"})
        return problem.exclude_dependent_tuples() if is_dependent else problem

    def reject_unsupported(self, options: Container[object]) -> None:
        """Raise `ValueError` if `options` contains one that the statistic does not support."""
        for option, hint in {**self.kernel.unsupported_options, **self.unsupported_options}.items():
            if option in options:
                raise ValueError(f"{self.name} does not take {option}; {hint}")

    def linearize(self, means: Floats) -> Linearization:
        """Return the statistic's values and gradient at the kernel's `means`."""
        if self.combine is None:
            return Linearization(means, None)
        value, gradient = self.combine(means)
        return Linearization(np.array(value, ndmin=1), gradient.reshape(len(means), -1))

    def clip_rounding(self, value: float) -> float:
        """Clip `value` if it exceeds `bounds` only by rounding. Clipping more would add bias."""
        if self.bounds[0] <= value <= self.bounds[1]:
            return value
        nearest = min(max(value, self.bounds[0]), self.bounds[1])
        return nearest if abs(nearest - value) < _BOUNDS_TOLERANCE else value


class Problem(NamedTuple):
    """A statistic, its validated samples, and the runtime that computes it."""

    statistic: Statistic
    samples: Sequence[Rows]
    runtime: Runtime
    # False for one block of a Dask collection, on which alone a ratio may be undefined.
    is_full_dataset: bool = True
    # The size of each sample that the user passed.
    row_counts: tuple[int, ...] = ()
    omitted_rows: int | tuple[int, ...] = 0
    # One per sample, if the result retains its influence and may be paired with another.
    fingerprints: tuple[Fingerprint, ...] = ()
    # Quantiles substitute an evaluator that also collects the values.
    make_evaluator: Callable[..., Evaluator] = Evaluator

    @property
    def kernel(self) -> KernelDefinition:
        return self.statistic.kernel

    @property
    def sizes(self) -> list[int]:
        return [rows.size for rows in self.samples]

    def replace_statistic(self, **changes: Any) -> Problem:
        return self._replace(statistic=self.statistic._replace(**changes))

    def exclude_dependent_tuples(self) -> Problem:
        """Mark the samples so that tuples within one cluster or time block are excluded."""
        if self.statistic.keeps_dependent_tuples or self.statistic.levels:
            return self
        samples = mark_dependent_samples(self.samples, self.kernel.orders)
        if not has_dependent_tuples(samples):
            return self
        group = "time block" if any(r.scheme and r.scheme.serial for r in samples) else "cluster"
        parameters = {**self.statistic.parameters, "excluded": f"tuples within one {group}"}
        return self._replace(samples=samples).replace_statistic(parameters=parameters)

    def build_evaluator(
        self, permuted: Sequence[PermutedSample] = (), *, in_proportion: bool = False
    ) -> Evaluator:
        """Bind the kernel to the `permuted` samples, or to the original order."""
        permuted, expansions = permuted or list(map(PermutedSample, self.samples)), []
        if any(rows.multiplicities is not None for rows in self.samples):
            pairs = zip(permuted, self.kernel.orders, strict=True)
            expansions = [
                build_expansion(sample, d, in_proportion=in_proportion) for sample, d in pairs
            ]
        return self.make_evaluator(self.kernel, permuted, self.runtime, expansions)

    def check_symmetry(self) -> Subsample | None:
        """Spot-check a user's `symmetric=True`, and return the evaluated tuples, if any."""
        evaluator = Evaluator(self.kernel, list(map(PermutedSample, self.samples)), self.runtime)
        if (checked := check_symmetry(evaluator, self.runtime)) is None:
            return None
        tuples, values = checked
        weights = np.full(len(tuples), 1 / len(tuples))
        for rows, slot in zip(
            repeat_by_slot(self.samples, self.kernel.orders), tuples.T, strict=True
        ):
            if rows.multiplicities is not None:
                weights *= rows.multiplicities[slot] / rows.multiplicities.mean()
        return Subsample(evaluator, tuples, values, weights, np.ones(len(tuples)))

    @property
    def needs_row_influence(self) -> bool:
        """Whether the error model needs the influence of each row, not just Σψᵢ²."""
        return self.samples[0].scheme is not None

    def wrap_influence(self, by_sample: Sequence[Influence]) -> Influences:
        """Attach the samples' sampling scheme to `by_sample`, if there is one."""
        return (
            RowInfluence(self.samples, by_sample, self.runtime)
            if self.needs_row_influence
            else by_sample
        )

    def find_exact_estimator(self) -> ExactEstimator | None:
        """Return the first of the statistic's exact estimators that applies, if any."""
        for factory in self.statistic.exact_estimators:
            if estimator := factory(self):
                return estimator
        return None


class Linearization(NamedTuple):
    """The statistic's values and gradient at some means of the kernel."""

    values: Floats
    # Means × values, or None if the values are the means.
    gradient: Floats | None

    def project(self, deviations: Floats) -> Floats:
        """Map `deviations` of the means, on the last axis, to deviations of the values."""
        return deviations if self.gradient is None else deviations @ self.gradient

    def project_rows(self, deviations: Floats) -> Floats:
        """Map `deviations` of shape means × rows to shape values × rows."""
        return deviations if self.gradient is None else self.gradient.T @ deviations

    def bound(self, changes: Floats) -> Floats:
        """Return the maximum change of each value if each mean changes by at most `changes`."""
        return changes if self.gradient is None else changes @ np.abs(self.gradient)
