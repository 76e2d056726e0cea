"""The option `scale`, which rescales columns after reading and before estimation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from icudo_rs._base import checks
from icudo_rs._input.conversion import ArgumentKind
from icudo_rs._input.rows import Rows
from icudo_rs._input.sample import is_dask_collection
from icudo_rs._input.scaling import scale_columns, warn_if_column_dominates
from icudo_rs._methods.statistic import MeasurementUnit, Problem, Statistic
from icudo_rs._methods.tiles.pair_kernel import METRICS, require_finite

_HINTS = dict.fromkeys(
    "xy", "To compare rows by text, categories or dates, pass scale='standard' or scale='rank'"
)
_DASK_HINT = (
    "scale needs the pooled rows in one place. Leave it out and standardise the columns with Dask, "
    "or call .compute() on them"
)
# These measure from an origin, which categories do not have.
_ORIGIN_DEPENDENT_KERNELS = ("cosine", "polynomial")


class ScaleOption(NamedTuple):
    """The validated option `scale`, and the kernels whose inputs it applies to."""

    name: str
    # The kernel or metric of each of a sample's first arguments, which are those to be scaled.
    kernels: Sequence[str]
    # Whether the second argument is the gradient of a log density at the first.
    has_score: bool = False

    @classmethod
    def read(
        cls, scale: object, kernels: Sequence[str], *samples: object, has_score: bool = False
    ) -> ScaleOption:
        """Validate `scale` against the `kernels` and the `samples`."""
        name = checks.parse_choice(scale, "scale", ("none", "standard", "rank"))
        if name == "rank" and has_score:
            raise ValueError(
                "scale='rank' has no meaning here, since score is not the gradient for the "
                "ranks; pass scale='standard'"
            )
        if name != "none" and "lehmann" in kernels:
            raise ValueError("statistic='lehmann' already uses only ranks; leave scale out")
        if name != "none" and any(map(is_dask_collection, samples)):
            raise ValueError(f"scale={name!r} does not take Dask collections; {_DASK_HINT}")
        return cls(name, kernels, has_score)

    @property
    def kind(self) -> ArgumentKind:
        # A score depends on its column's units, so both are read unscaled and rescaled together.
        return "points" if self.name == "none" or self.has_score else "mixed"

    @property
    def hints(self) -> Mapping[str, str] | None:
        return None if self.has_score or "lehmann" in self.kernels else _HINTS

    def apply(self, samples: Sequence[Rows]) -> tuple[list[Rows], dict[str, Any]]:
        """Return the scaled samples, and the entries that they add to the result's `parameters`."""
        return self._fit_samples(samples)[:2]

    def _fit_samples(self, samples: Sequence[Rows]) -> tuple[list[Rows], dict[str, Any], list[str]]:
        """As `apply`. Also returns an identifier of the fit of each scaled argument."""
        samples, categorical, fit_ids = list(samples), [], []
        if self.name == "none":
            suggested_scales = "'standard'" if self.has_score else "'standard' or scale='rank'"
            for array_index in range(len(self.kernels) if samples[0].layouts else 0):
                warn_if_column_dominates(samples, array_index, suggested_scales)
            return samples, {}, [repr(self.name)]
        for array_index, kernel in enumerate(self.kernels):
            layout = samples[0].get_layout(array_index)
            categorical_indices = np.flatnonzero(layout.categorical).tolist()
            if categorical_indices and kernel in _ORIGIN_DEPENDENT_KERNELS:
                raise ValueError(
                    f"{layout.describe_column(categorical_indices[0])} holds categories, which "
                    "have no "
                    f"origin for {kernel!r} to measure from; drop it, or use a distance such as "
                    "the default"
                )
            categorical += [
                layout.column_names[index] if layout.column_names else layout.describe_column(index)
                for index in categorical_indices
            ]
            by_rank, uses_origin = self.name == "rank", kernel in _ORIGIN_DEPENDENT_KERNELS
            samples, deviations, checksum = scale_columns(
                samples, array_index, by_rank, uses_origin
            )
            fit_ids.append(f"{self.name!r} (fit {checksum:08x})")
        # A `score` of another shape is rejected later.
        if self.has_score and (arrays := samples[0].arrays)[1].shape == arrays[0].shape:
            with np.errstate(over="ignore"):
                # By the chain rule, this is the score of the standardised rows.
                score = require_finite(arrays[1] * deviations)
            samples = [replace(samples[0], arrays=(arrays[0], score))]
        parameters = {"categorical": tuple(categorical)} if categorical else {}
        return samples, {"scale": self.name, **parameters}, fit_ids

    def wrap_statistic(self, statistic: Statistic) -> Statistic:
        """Return `statistic` with scaling added before its `prepare` step."""
        unsupported = {} if self.name == "none" else {"Dask collections": _DASK_HINT}
        return statistic._replace(
            kinds=[self.kind if kind == "points" else kind for kind in statistic.kinds],
            prepare=partial(self._prepare, statistic.prepare),
            unsupported_options={**statistic.unsupported_options, **unsupported},
            hints=self.hints,
        )

    def _prepare(
        self, inner_prepare: Callable[[Problem], Problem] | None, problem: Problem
    ) -> Problem:
        parameters: dict[str, Any] = {}
        fit_ids = [repr(self.name)]
        if problem.is_full_dataset and (self.name != "none" or problem.samples[0].layouts):
            samples, parameters, fit_ids = self._fit_samples(problem.samples)
            problem = problem._replace(samples=samples)
        problem = inner_prepare(problem) if inner_prepare else problem
        return problem.replace_statistic(
            parameters={**problem.statistic.parameters, **parameters},
            measurement_unit=self._describe_unit(problem.statistic, fit_ids),
        )

    def _describe_unit(self, statistic: Statistic, fit_ids: Sequence[str]) -> MeasurementUnit:
        """Return the settings that must be equal for two results to be comparable."""
        if statistic.combine:
            return ()  # Distance correlation is a ratio, which has no unit.
        setting = "metric" if self.kernels[0] in METRICS else "kernel"
        # Mean distance, cluster scatter and energy distance are all measured in distances.
        is_distance = setting == "metric" and len(self.kernels) == 1
        bandwidths = statistic.parameters.get("bandwidth", ())
        bandwidths = bandwidths if isinstance(bandwidths, tuple) else (bandwidths,)
        return (
            ("statistic", "a distance" if is_distance else statistic.name),
            *[(setting, repr(kernel)) for kernel in self.kernels],
            *[("scale", fit_id) for fit_id in fit_ids],
            *[
                ("bandwidth", f"{bandwidth:.10g}" if bandwidth else "None")
                for bandwidth in bandwidths
            ],
        )
