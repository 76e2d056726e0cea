"""The options that describe how rows were sampled: weights, counts, clusters and serial."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace
from typing import Any

import numpy as np

from icudo_rs._base import checks
from icudo_rs._base.checks import warn
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._input.clusters import encode_clusters
from icudo_rs._input.containers import read_input
from icudo_rs._input.conversion import convert_to_kind
from icudo_rs._input.input_array import InputArray
from icudo_rs._input.rows import Rows, SamplingScheme
from icudo_rs._input.sample import Sample

_ARRAY_OPTIONS = ("weights", "counts", "clusters")
_OPTION_NAMES = frozenset([*_ARRAY_OPTIONS, "serial", "influence"])
# With fewer clusters, their variance is itself too uncertain for Student's interval to hold.
_MIN_CLUSTERS = 10


class RowOptions:
    """The row options of one call, each as a list with one entry per sample."""

    def __init__(self, options: Mapping[str, Any], sample_count: int) -> None:
        self.arrays = {
            name: split_per_sample(options.get(name), name, sample_count) for name in _ARRAY_OPTIONS
        }
        serial = options.get("serial", False)
        is_tuple = type(serial) is tuple
        flags = (
            split_per_sample(serial, "serial", sample_count)
            if is_tuple
            else [serial] * sample_count
        )
        self.serial = [entry is not None and checks.parse_flag(entry, "serial") for entry in flags]
        self.influence = checks.parse_flag(options.get("influence", False), "influence")
        self.specified = {
            name for name, entries in self.arrays.items() if any(a is not None for a in entries)
        }
        self.specified |= {"serial"} if any(self.serial) else set()
        self.specified |= {"influence"} if self.influence else set()
        if {"weights", "counts"} <= self.specified:
            raise ValueError(
                "weights and counts cannot be combined; pass counts if rows were seen several "
                "times, and weights if they were sampled with unequal probabilities"
            )
        if {"clusters", "serial"} <= self.specified:
            raise ValueError(
                "clusters and serial cannot be combined; for many separate series, make each a "
                "cluster and leave serial out"
            )
        self._inputs: list[dict[str, InputArray]] = [{} for _ in range(sample_count)]
        self._clusters: list[Indices | None] = [None] * sample_count
        self._cluster_labels: Array | None = None

    def describe_entry(self, name: str, index: int) -> str:
        """Return the name of option `name` of sample `index`, for error messages."""
        return name if len(self._inputs) == 1 else f"{name}[{index}]"

    def read_arrays(self, runtime: Runtime) -> list[list[InputArray]]:
        """Read each sample's option arrays, which must drop the same missing rows as its data."""
        for name, entries in self.arrays.items():
            for index, entry in enumerate(entries):
                if entry is not None:
                    self._inputs[index][name] = read_input(entry, self.describe_entry(name, index))
        clustered = [index for index, inputs in enumerate(self._inputs) if "clusters" in inputs]
        if clustered:
            encoded, self._cluster_labels = encode_clusters(
                [self._inputs[index]["clusters"] for index in clustered], runtime
            )
            for index, array in zip(clustered, encoded, strict=True):
                self._inputs[index]["clusters"], self._clusters[index] = array, array.values
        return [list(inputs.values()) for inputs in self._inputs]

    def attach_to(self, samples: Sequence[Rows], raw_samples: Sequence[object]) -> list[Rows]:
        """Attach the options, after `read_arrays`, to the `samples` read from `raw_samples`."""
        lengths = [
            len(rows) if rows.row_indices is None else count_rows(raw)
            for rows, raw in zip(samples, raw_samples, strict=True)
        ]
        samples = list(map(_attach_multiplicities, samples, self._inputs))
        has_weights = any(rows.weights is not None for rows in samples)
        if not has_weights and self.specified <= {"weights", "counts"}:
            return samples
        result = []
        for index, (rows, clusters) in enumerate(zip(samples, self._clusters, strict=True)):
            row_metadata = index, lengths[index], rows.row_indices, rows.counts
            scheme = SamplingScheme(
                *row_metadata, clusters, self._cluster_labels, self.serial[index], self.influence
            )
            result.append(replace(rows, scheme=scheme))
        return result


def read_row_options(options: Mapping[str, Any], sample_count: int) -> RowOptions | None:
    """Parse the row options in `options`, or return None if all have their defaults."""
    for name in _OPTION_NAMES.intersection(options):
        if options[name] is not (None if name in _ARRAY_OPTIONS else False):
            return RowOptions(options, sample_count)
    return None


def split_per_sample(value: Any, name: str, sample_count: int) -> list[Any]:
    """Return the `value` of option `name` as a list with one entry per sample."""
    if value is None:
        return [None] * sample_count
    if sample_count == 1:
        is_wrapped = type(value) is tuple and len(value) == 1 and not np.isscalar(value[0])
        return [value[0] if is_wrapped else value]
    is_per_sample = isinstance(value, tuple | list) and len(value) == sample_count
    if not is_per_sample or (name != "serial" and any(map(np.isscalar, value))):
        raise ValueError(
            f"{name} must be a tuple with one entry for each of the {sample_count} samples, where "
            "None is allowed, as in "
            f"{name}=({', '.join(['for_first'] + ['None'] * (sample_count - 1))})"
        )
    return list(value)


def count_rows(sample: Any) -> int:
    array = sample.parts[0] if isinstance(sample, Sample) else sample
    return len(array if isinstance(array, Sized) else np.asarray(array))


def check_cluster_count(rows: Rows) -> None:
    """Reject a sample or class with one cluster, and warn if it has under `_MIN_CLUSTERS`."""
    if rows.scheme is None or rows.scheme.clusters is None:
        return
    codes = rows.scheme.clusters
    # Most data show enough clusters in a few of their rows.
    count = len(
        np.unique(codes[rows.to_input_indices(np.arange(0, len(rows), len(rows) // 256 + 1))])
    )
    if count < _MIN_CLUSTERS:
        count = len(np.unique(codes if rows.row_indices is None else codes[rows.row_indices]))
    if count == 1:
        raise ValueError(
            f"clusters has a single cluster in {rows.name}, and the error comes from how clusters "
            "differ; pass finer clusters, or serial=True for one series in time"
        )
    if count < _MIN_CLUSTERS:
        warn(
            f"clusters has only {count} clusters in {rows.name}, so errors and p-values are "
            f"rough; they need about {_MIN_CLUSTERS} or more"
        )


def read_multiplicities(array: InputArray, are_counts: bool) -> tuple[Floats, float, float]:
    """Validate weights or counts, and return them as floats with their minimum and maximum."""
    (values,) = convert_to_kind([array], "number")
    low, high = float(values.min()), float(values.max())
    if low < 0 or high == np.inf:
        raise ValueError(
            f"{array.name} must be finite and at least 0, but holds {low if low < 0 else high:g}"
        )
    if are_counts and array.values.dtype.kind not in "iu" and (values != np.rint(values)).any():
        raise ValueError(
            f"{array.name} must hold whole numbers, the times that each row was observed; scale "
            "proportions to the sample size n, as in np.rint(proportions * n)"
        )
    return values, low, high


def _attach_multiplicities(rows: Rows, inputs: Mapping[str, InputArray]) -> Rows:
    """Set the weights or counts of `rows`, if they have an effect. Drop rows where they are 0."""
    array = inputs.get("weights") or inputs.get("counts")
    if array is None:
        return rows
    values, low, high = read_multiplicities(array, "counts" in inputs)
    if high == 0:
        raise ValueError(f"{array.name} is 0 for every row; at least some must be positive")
    if "weights" in inputs and not 1e-9 < high < 1e9:
        values, low, high = values / high, low / high, 1.0
    if low == 0:
        positive = np.flatnonzero(values)
        rows, values = rows.take(positive), values[positive]
        low = float(values.min())
    if "weights" in inputs:
        return rows if low == high else replace(rows, weights=values)
    if values.sum() > checks.MAX_TUPLES:
        raise ValueError(
            f"{array.name} must add up to at most {checks.MAX_TUPLES:,}; scale them down"
        )
    return rows if high == 1 else replace(rows, counts=values.astype(np.int64))
