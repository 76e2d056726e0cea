"""The fields of an `Estimate`, their pickled state, and the errors that follow from them.

Code that `Estimate` itself calls, such as joining and display, depends only on this base class.
"""

# ruff: noqa: RUF009 (`_define_field` returns a `dataclasses.field`)

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, Field, dataclass, field, fields
from typing import Any

import numpy as np

from icudo_rs._base.pickles import set_public_module
from icudo_rs._base.types import Array, Floats
from icudo_rs._errors.influence import MAX_COVARIANCE_SIZE
from icudo_rs._errors.moments import compute_satterthwaite_dof
from icudo_rs._errors.pivot import (
    DEFAULT_SHAPE,
    DegenerateLimit,
    IntervalShape,
    Pivot,
    compute_min_fraction,
    compute_score_rate,
)
from icudo_rs._errors.sampling_units import SamplingUnits
from icudo_rs._estimation import covariance
from icudo_rs._estimation.covariance import CovarianceComponent
from icudo_rs._input.fingerprint import Fingerprint

# Increase this when a key of the state is added, or changes its meaning.
_STATE_VERSION = 4
# Formats 1 to 3 have no version. Their keys are today's with a leading underscore, except these.
_LEGACY_KEYS = {
    "_freedom": "degrees_of_freedom",
    "_parts": "covariance_components",
    "_names": "output_names",
    "_units": "sampling_units",
    "_seed": "seed_hash",
    "_skew": "skewness",
    "_shapes": "interval_shapes",
    "_assured": "min_variance_fraction",
    "_narrowing": "skew_narrowing",
}


def _define_field(state_key: str, default: Any = MISSING, *, compare: bool = True) -> Any:
    """Return a private field that is pickled under `state_key`, whatever the field's name."""
    return field(default=default, compare=compare, metadata={"state_key": state_key})


def _get_state_key(attribute: Field[Any]) -> str:
    return str(attribute.metadata.get("state_key", attribute.name))


@dataclass(frozen=True, repr=False, eq=False)
class BaseEstimate:
    """The data of an `Estimate`, whose docstring describes the public fields."""

    @set_public_module("icudo_rs")
    @dataclass(frozen=True)
    class Round:
        """The estimate as it stood after one round."""

        __qualname__ = "Estimate.Round"  # Pickles name only public paths.

        evaluations: int
        statistic: Any
        design_error: Any
        sampling_error: Any

    # A new field needs a default, which older pickles then get.
    statistic: Any
    design_error: Any
    sampling_error: Any
    evaluations: int
    design: str
    converged: bool
    degenerate: Any
    history: tuple[Round, ...] = field(compare=False)
    parameters: Mapping[str, Any]
    # Of the design error and of the sampling error.
    _degrees_of_freedom: tuple[Any, Any] = _define_field("degrees_of_freedom")
    name: str = "statistic"
    rows: Any = None
    influence: Any = None
    # For several values: their covariance, and their names if they have any.
    _covariance_components: tuple[CovarianceComponent, ...] = _define_field(
        "covariance_components", ()
    )
    _output_names: tuple[str, ...] = _define_field("output_names", ())
    # With `influence`, an entry for each input sample, from which paired errors are computed.
    _sampling_units: tuple[SamplingUnits, ...] = _define_field("sampling_units", ())
    # The weights, clusters or serial dependence of the rows, in words; empty for i.i.d. rows.
    _dependence: str = _define_field("dependence", "")
    # Identifies the seed of a sampled result, since equal seeds correlate design errors.
    _seed_hash: int | None = _define_field("seed_hash", None)
    # The skewness of the sampling error that the interval corrects for.
    _skewness: Any = _define_field("skewness", 0.0)
    # One for each value; or empty, for Student intervals.
    _interval_shapes: tuple[IntervalShape, ...] = _define_field("interval_shapes", ())
    # A lower bound on the sampling variance over its estimate. It is 1 unless that is imprecise.
    _min_variance_fraction: Any = _define_field("min_variance_fraction", 1.0)
    # `SKEW_NARROWING` when the result was computed, so that an old pickle keeps its interval.
    _skew_narrowing: float = _define_field("skew_narrowing", 0.0)
    omitted_rows: Any = field(default=0, compare=False)
    # With `influence`, an entry for each input sample, by which a pairing is validated.
    _fingerprints: tuple[Fingerprint, ...] = _define_field("fingerprints", (), compare=False)
    # The `MeasurementUnit` of each value; or empty if no value has one.
    _measurement_units: tuple[tuple[tuple[str, str], ...], ...] = _define_field(
        "measurement_units", ()
    )

    def __getstate__(self) -> dict[str, Any]:
        state = {_get_state_key(each): getattr(self, each.name) for each in fields(self)}
        return {"version": _STATE_VERSION} | state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "version" not in state:
            state = {_LEGACY_KEYS.get(key, key.lstrip("_")): value for key, value in state.items()}
        elif state["version"] > _STATE_VERSION:
            raise ValueError(
                f"this Estimate was pickled in format {state['version']}, but this release reads "
                f"formats up to {_STATE_VERSION}; upgrade icudo-rs to open it"
            )
        for attribute in fields(self):
            key, default = _get_state_key(attribute), attribute.default
            value = state[key] if default is MISSING else state.get(key, default)
            object.__setattr__(self, attribute.name, value)

    @property
    def standard_error(self) -> Any:
        """The design error and the sampling error together."""
        return self._cast_like_statistic(np.hypot(self.design_error, self.sampling_error))

    @property
    def efficiency(self) -> Any:
        """``sampling_error² / standard_error²``: 1 when exact, 0 if an error is unknown.

        If the printed result calls the sampling error rough, this takes the low end of its range.
        """
        return self._compute_sampling_fraction(self._min_variance_fraction)

    def _compute_sampling_fraction(self, variance_factor: Any = 1.0) -> Any:
        """Return sampling over total variance, with the former scaled by `variance_factor`."""
        with np.errstate(invalid="ignore", divide="ignore"):
            sampling = np.sqrt(variance_factor) * self.sampling_error
            ratio = np.divide(sampling, np.hypot(self.design_error, sampling))
            fraction = np.nan_to_num(ratio**2)
        return self._cast_like_statistic(np.where(np.equal(self.design_error, 0), 1.0, fraction))

    @property
    def _is_matrix(self) -> bool:
        return np.ndim(self.statistic) == 2

    def _reject_matrix(self) -> None:
        if self._is_matrix:
            raise ValueError(
                "a correlation matrix holds no covariance of its entries, so it cannot be "
                "combined, joined or compared; compute the pairs that you need with "
                "stats.kendall_tau or stats.distance_correlation_squared, and influence=True"
            )

    def _get_value_names(self) -> tuple[str, ...]:
        """Return a name for each entry of the flattened `statistic`."""
        if self._is_matrix:
            first, second = self.parameters["columns"], self.parameters["other_columns"]
            return tuple(f"{a} and {b}" for a in first for b in second)
        if self._output_names or np.ndim(self.statistic) == 0:
            return self._output_names or (self.name,)
        return tuple(f"{self.name} [{index}]" for index in range(len(self.statistic)))

    def _get_covariance_components(self) -> tuple[CovarianceComponent, ...]:
        """Return the covariance components, with those of the design error tagged by seed."""
        components = self._covariance_components or self._build_scalar_components()
        return tuple(
            covariance.tag_with_seed(component, self._seed_hash) for component in components
        )

    def _build_scalar_components(self) -> tuple[CovarianceComponent, ...]:
        """Return the design and the sampling variance of a single value as 1 × 1 components."""
        if np.size(self.statistic) > 1:
            raise ValueError(
                "this estimate holds no covariance: it was stored before results had one, or has "
                f"over {MAX_COVARIANCE_SIZE} values; compute it again, or pass combine to ustat"
            )
        errors = self.design_error, self.sampling_error
        return tuple(
            covariance.build_component(is_design, np.ravel(error) ** 2, None, dof)
            for is_design, error, dof in zip(
                (True, False), errors, self._degrees_of_freedom, strict=True
            )
        )

    def _build_pivot(self, is_population: bool = True, is_wald: bool = False) -> Pivot:
        """Return the pivot for the population value, or else for the complete statistic."""
        design, sampling = self.design_error, self.sampling_error if is_population else 0.0
        sampling_fraction = self._compute_sampling_fraction() if is_population else 0.0
        skew = 0.0 if is_wald else self._skewness * sampling_fraction**1.5
        if is_wald or not self._interval_shapes:
            dof = self._pool_degrees_of_freedom(sampling_fraction)
            min_fraction = compute_min_fraction(self._skew_narrowing, dof)
            return Pivot(self.statistic, np.hypot(design, sampling), dof, skew, min_fraction)
        shapes: list[Any] = [DEFAULT_SHAPE | each for each in self._interval_shapes]
        shape = shapes[0]
        if not self._is_matrix:
            table = np.array([[shape[key] for shape in shapes] for key in DEFAULT_SHAPE])
            shape = dict(
                zip(DEFAULT_SHAPE, table.reshape(-1, *np.shape(self.statistic)), strict=True)
            )
        if not is_population:
            shape["weight"] = shape["floor"] = shape["slack"] = 0.0
        # A sampled value may lie outside its range.
        value = np.clip(self.statistic, shape["low"], shape["high"])
        rate = compute_score_rate(value, sampling, design, shape)
        error = np.hypot(design, np.maximum(sampling, np.sqrt(shape["floor"])))
        dof = self._pool_degrees_of_freedom(sampling_fraction, shape["freedom"])
        min_fraction = compute_min_fraction(self._skew_narrowing, dof)
        key = "curve" if is_population else "design_curve"
        curves = {index: each[key] for index, each in enumerate(shapes) if key in each}
        bounds = shape["low"], shape["high"]
        pivot = Pivot(value, error, dof, skew, min_fraction, *bounds, rate, shape["slack"], curves)
        if np.any(shape["bound_factor"] < 1):
            shape["weight"] = shape["weight"] * shape["bound_factor"]
            ratio = compute_score_rate(value, sampling, design, shape) / np.where(
                rate > 0, rate, 1.0
            )
            pivot = pivot._replace(bound_rate_ratio=ratio)
        if is_population and np.any(fraction := shape["second_order_fraction"]):
            # The design error does not vanish at the null value either.
            fraction = np.where(fraction > 0, 1 - sampling_fraction * (1 - fraction), 0.0)
            distance = shape["null_distance"] * np.sqrt(sampling_fraction)
            dof = self._pool_degrees_of_freedom(sampling_fraction)
            pivot = pivot._replace(degenerate_limit=DegenerateLimit(distance, fraction, dof))
        return pivot

    def _pool_degrees_of_freedom(self, sampling_fraction: Any, max_sampling: Any = np.inf) -> Any:
        """Pool those of the two errors, with the sampling error's capped at `max_sampling`."""
        weights = np.broadcast_arrays(1 - sampling_fraction, sampling_fraction, self.statistic)[:2]
        design, sampling = self._degrees_of_freedom
        sampling = np.minimum(sampling, max_sampling)
        return compute_satterthwaite_dof(weights, [np.maximum(design, 1), np.maximum(sampling, 1)])

    def _cast_like_statistic(self, values: Any) -> Any:
        """Return `values` as a float, unless `statistic` is an array."""
        return values if isinstance(self.statistic, np.ndarray) else float(values)


def make_read_only(array: Array) -> Array:
    array.setflags(write=False)
    return array


def format_influence(tables: Sequence[Floats], is_vector: bool) -> Any:
    """Convert a values × rows table for each input sample to the form of `Estimate.influence`."""
    arrays = tuple(make_read_only(table.T if is_vector else table[0]) for table in tables)
    return arrays[0] if len(arrays) == 1 else arrays
