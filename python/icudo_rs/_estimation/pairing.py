"""Aligns the sampling units of estimates that come from the same rows or the same clusters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._errors.sampling_units import SamplingUnits
from icudo_rs._estimation.base_estimate import BaseEstimate
from icudo_rs._input.clusters import encode_clusters
from icudo_rs._input.conversion import concatenate_exactly
from icudo_rs._input.fingerprint import describe_mismatch, is_same_sample
from icudo_rs._input.input_array import InputArray

_KIND_DESCRIPTIONS = {"rows": "independent", "clusters": "clustered", "serial": "serial"}


class UnitAlignment(NamedTuple):
    # For each estimate, the units of its paired samples, with clusters numbered in common.
    units: list[list[SamplingUnits]]
    # False if the estimates share only clusters.
    has_same_rows: bool


def read_paired(paired: object, estimates: Sequence[BaseEstimate]) -> list[int]:
    """Return the indices of the samples that the estimates share."""
    flags = paired if isinstance(paired, tuple | list) else [paired]
    if not flags or not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise TypeError(
            "paired must be True if the estimates come from the same rows or clusters, False if "
            f"they are independent, or a tuple of those for each sample; not {paired!r}"
        )
    if any(flags) and not all(estimate._sampling_units for estimate in estimates):
        raise ValueError(
            "paired needs each row's influence; compute every estimate with influence=True"
        )
    sample_counts = {np.size(estimate.rows) for estimate in estimates if estimate.rows is not None}
    if any(flags):
        sample_counts = {len(estimate._sampling_units) for estimate in estimates}
    if any(flags) and len(sample_counts) > 1:
        raise ValueError(
            "paired estimates must have the same number of samples; pass paired=False if they "
            "are independent"
        )
    if flags is not paired:
        return list(range(sample_counts.pop())) if paired else []
    if sample_counts - {len(flags)}:
        raise ValueError(
            f"paired has {len(flags)} entries for {max(sample_counts)} sample(s); give one for each"
        )
    return [index for index, flag in enumerate(flags) if flag]


def align_units(estimates: Sequence[BaseEstimate], sample_indices: Sequence[int]) -> UnitAlignment:
    """Match rows by position, and the clusters of different rows by label."""
    units = [
        [estimate._sampling_units[index] for index in sample_indices] for estimate in estimates
    ]
    if len(estimates) == 1 and len(sample_indices) == len(estimates[0]._sampling_units):
        return UnitAlignment(units, True)
    for estimate in estimates:
        _require_separate_clusters(estimate._sampling_units, sample_indices)
    has_same_rows, clustered_indices = True, []
    for index in sample_indices:
        first, *others = dict.fromkeys(
            estimate._sampling_units[index]["kind"] for estimate in estimates
        )
        if others:
            raise ValueError(
                f"paired estimates had their rows taken as {_KIND_DESCRIPTIONS[first]} and as "
                f"{_KIND_DESCRIPTIONS[others[0]]}; give each the same clusters or serial"
            )
        mismatch = _describe_row_mismatch(estimates, index)
        if first == "clusters":
            clustered_indices.append(index)
            has_same_rows &= mismatch is None
        elif mismatch:
            raise ValueError(
                f"paired estimates must come from the same rows, but {mismatch}. If they only "
                "share clusters, pass those as clusters to each; if they are independent, pass "
                "paired=False"
            )
    if not clustered_indices:
        return UnitAlignment(units, True)
    return _align_clusters(estimates, units, clustered_indices, has_same_rows)


def _require_separate_clusters(
    sample_units: Sequence[SamplingUnits], sample_indices: Sequence[int]
) -> None:
    """Raise ValueError if an unpaired sample shares a cluster with a paired one."""
    paired = [sample_units[index] for index in sample_indices]
    unpaired = [units for index, units in enumerate(sample_units) if index not in sample_indices]
    if unpaired and np.intersect1d(_get_row_clusters(paired), _get_row_clusters(unpaired)).size:
        raise ValueError(
            "paired says that a sample is independent, but it shares clusters with one that is "
            "paired; give its clusters labels of their own"
        )


def _describe_row_mismatch(estimates: Sequence[BaseEstimate], index: int) -> str | None:
    """Return why the estimates' sample `index` cannot be matched by position, if it cannot."""
    if any(estimate.influence is None for estimate in estimates):
        return "one was joined from different rows"
    first, *others = (estimate._sampling_units[index] for estimate in estimates)
    for other in others:
        if first["length"] != other["length"]:
            return f"they have {first['length']:,} and {other['length']:,} rows"
    fingerprints = [each._fingerprints[index] for each in estimates if each._fingerprints]
    if len(fingerprints) > 1 and (mismatch := describe_mismatch(fingerprints)):
        return (
            f"{mismatch}. Compute all from one row order, as after frame.sort_index() or "
            "b.reindex(a.index). If the rows do match by position, pass arrays from to_numpy(), "
            "or clusters=np.arange(n) to each"
        )
    for other in others:
        if first["kind"] == "serial" and not np.array_equal(first["kept"], other["kept"]):  # type: ignore[arg-type]
            return "they omit different rows of the series; omit the same in both"
        if first["counts"] is not None or other["counts"] is not None:
            first_counts, other_counts = _get_counts(first), _get_counts(other)
            if ((first_counts != other_counts) & (first_counts > 0) & (other_counts > 0)).any():
                return "their counts differ"
    return None


def _get_counts(units: SamplingUnits) -> Indices:
    """Return the count of each input row, which is 0 if it is omitted."""
    counts = np.zeros(units["length"], np.int64)
    counts[slice(None) if units["kept"] is None else units["kept"]] = (
        1 if units["counts"] is None else units["counts"]
    )
    return counts


def _get_row_clusters(
    sample_units: Sequence[SamplingUnits], others: Sequence[SamplingUnits] | None = None
) -> Indices:
    """Return the clusters of rows that are used here or in `others`, and have a label in both."""
    codes = [np.zeros(0, np.int64)]
    for units, other in zip(sample_units, others or sample_units, strict=True):
        if units["clusters"] is not None and other["clusters"] is not None:
            used = (_get_counts(units) > 0) | (_get_counts(other) > 0)
            codes.append(
                units["clusters"][used & (units["clusters"] >= 0) & (other["clusters"] >= 0)]
            )
    return np.concatenate(codes)


def _align_clusters(
    estimates: Sequence[BaseEstimate],
    units: list[list[SamplingUnits]],
    clustered_indices: Sequence[int],
    has_same_rows: bool,
) -> UnitAlignment:
    """Renumber the estimates' clusters in common, by row position or else by label.

    Clusters that group the same rows in the same way may have different labels.
    """
    clustered = [
        [estimate._sampling_units[index] for index in clustered_indices] for estimate in estimates
    ]
    labels = [np.asarray(sample_units[0]["cluster_labels"]) for sample_units in clustered]
    if (
        has_same_rows
        and all(
            np.array_equal(other_labels, labels[0])
            and np.array_equal(other["clusters"], first["clusters"])  # type: ignore[arg-type]
            for sample_units, other_labels in zip(clustered[1:], labels[1:], strict=True)
            for other, first in zip(sample_units, clustered[0], strict=True)
        )
    ):
        return UnitAlignment(units, True)
    used = [np.flatnonzero(np.bincount(_get_row_clusters(each))) for each in clustered]
    used_labels = list(map(np.take, labels, used))
    # If the labels differ in type, none is taken to match another.
    label_types = {(isinstance(labels[0], str), labels.dtype.kind == "M") for labels in used_labels}
    keys = (
        concatenate_exactly(used_labels)
        if len(label_types) == 1
        else np.arange(sum(map(len, used)))
    )
    (coded,), all_labels = encode_clusters([InputArray("clusters", keys)], Runtime())
    by_label = np.split(coded.values, np.cumsum(list(map(len, used[:-1]))))

    if has_same_rows:
        fingerprints = [estimate._fingerprints for estimate in estimates]
        is_confirmed = all(fingerprints) and all(
            is_same_sample(fingerprints[0][index], each[index])
            for each in fingerprints[1:]
            for index in clustered_indices
        )
        by_position = _match_by_position(clustered, used)
        if by_position is None and is_confirmed:
            raise ValueError(
                "paired estimates come from the same rows, but their clusters differ; pass the "
                "same clusters to each"
            )
        first_codes = np.full(len(all_labels), -1)
        first_codes[by_label[0]] = used[0]
        if by_position is not None and (
            is_confirmed
            or all(
                ((first_codes[codes] < 0) | (first_codes[codes] == targets)).all()
                for codes, targets in zip(by_label, by_position, strict=True)
            )
        ):
            return UnitAlignment(_renumber_clusters(units, used, by_position, labels[0]), True)

    if np.bincount(coded.values).max() == 1:
        examples = dict.fromkeys(repr(labels[:1].tolist()[0]) for labels in used_labels)
        raise ValueError(
            "paired matches the clusters of different rows by label, but the estimates have labels "
            f"of different types or none in common, such as {', '.join(list(examples)[:3])}; "
            "label the clusters in one way, or pass paired=False if they are independent"
        )
    return UnitAlignment(_renumber_clusters(units, used, by_label, all_labels), False)


def _match_by_position(
    clustered: Sequence[Sequence[SamplingUnits]], used: Sequence[Indices]
) -> list[Indices] | None:
    """Return the first estimate's codes for the `used` clusters, or None if partitions differ."""
    matches = []
    for sample_units, codes in zip(clustered, used, strict=True):
        old = _get_row_clusters(sample_units, clustered[0])
        new = _get_row_clusters(clustered[0], sample_units)
        targets = np.full(sample_units[0]["values"].shape[1], -1)
        targets[old] = new
        is_one_to_one = (targets[old] == new).all() and len(np.unique(new)) == (targets >= 0).sum()
        if not is_one_to_one or (targets[codes] < 0).any():
            return None
        matches.append(targets[codes])
    return matches


def _renumber_clusters(
    units: Sequence[Sequence[SamplingUnits]],
    sources: Sequence[Indices],
    targets: Sequence[Indices],
    labels: Array,
) -> list[list[SamplingUnits]]:
    """Move each estimate's cluster totals from the codes `sources` to `targets` among `labels`."""

    def renumber(entry: SamplingUnits, source: Indices, target: Indices) -> SamplingUnits:
        def scatter(values: Floats) -> Floats:
            table = np.zeros((*values.shape[:-1], len(labels)))
            table[..., target] = values[..., source]
            return table

        if entry["kind"] != "clusters":
            return entry
        replicate = None if entry["twin"] is None else scatter(entry["twin"])
        values = scatter(entry["values"])
        entry = {**entry, "values": values, "twin": replicate, "cluster_labels": labels}
        if "expected" in entry:
            entry["expected"] = scatter(entry["expected"])
        return entry

    triples = zip(units, sources, targets, strict=True)
    return [[renumber(e, source, target) for e in entries] for entries, source, target in triples]
