"""`ustat`'s `combine`: a user's function of the kernel's means."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from icudo_rs._base.types import Floats
from icudo_rs._errors.influence import MAX_COVARIANCE_SIZE
from icudo_rs._errors.sampling_units import SamplingUnits
from icudo_rs._estimation.base_estimate import BaseEstimate
from icudo_rs._estimation.covariance import transform_component
from icudo_rs._estimation.function_range import apply_function_range, differentiate, require_defined


class Combination(NamedTuple):
    """Estimates the kernel's means along with `function`, whose intervals need their errors."""

    function: Callable[[Floats], Any]

    def linearize(self, means: Floats) -> tuple[Floats, Floats]:
        """Return the function's values followed by `means`, and the gradient of both."""
        value, gradient = differentiate(self.function, means)
        if value.size + len(means) > MAX_COVARIANCE_SIZE:
            return value, gradient
        return np.append(value, means), np.hstack([gradient, np.eye(len(means))])

    def count_values(self, means: Floats) -> int:
        """Return the number of the function's values, to which the stopping goal applies."""
        with np.errstate(all="ignore"):
            return int(np.size(self.function(means.copy())))

    def finalize[E: BaseEstimate](self, estimate: E, means: Floats) -> E:
        """Return the estimate of the function's values alone."""
        value, gradient = differentiate(self.function, means)
        require_defined(value, "the kernel's means", "combine")
        if np.size(estimate.statistic) == value.size:
            return estimate
        tangent = _select_values(estimate, slice(value.size) if value.ndim else 0)
        arguments = _select_values(replace(estimate, influence=None), slice(value.size, None))
        return apply_function_range(tangent, arguments, self.function, gradient)


def _select_values[E: BaseEstimate](estimate: E, key: slice | int) -> E:
    """Return the estimate of the values at `key`, which is scalar if `key` is an integer."""
    indices = np.atleast_1d(np.arange(len(estimate.statistic))[key])
    selection = np.eye(len(estimate.statistic))[:, indices]

    def select(values: Any) -> Any:
        return values[key].item() if isinstance(key, int) else values[key]

    def select_units(units: SamplingUnits) -> SamplingUnits:
        replicate = None if units["twin"] is None else units["twin"][indices]
        return {**units, "values": units["values"][indices], "twin": replicate}

    def select_influence(table: Any) -> Any:
        if isinstance(table, tuple):
            return tuple(map(select_influence, table))
        selected = table[:, key].copy()
        selected.setflags(write=False)
        return selected

    def select_errors(source: Any) -> dict[str, Any]:
        names = "statistic", "design_error", "sampling_error"
        return {name: select(getattr(source, name)) for name in names}

    if estimate.influence is not None:
        units = tuple(map(select_units, estimate._sampling_units))
        estimate = replace(
            estimate, influence=select_influence(estimate.influence), _sampling_units=units
        )
    components = estimate._covariance_components if len(indices) > 1 else ()
    return replace(
        estimate,
        **select_errors(estimate),
        degenerate=select(estimate.degenerate),
        history=tuple(replace(each, **select_errors(each)) for each in estimate.history),
        _covariance_components=tuple(
            transform_component(component, selection) for component in components
        ),
        _skewness=select(estimate._skewness),
        _interval_shapes=estimate._interval_shapes[indices[0] : indices[-1] + 1],
        _min_variance_fraction=select(estimate._min_variance_fraction),
    )
