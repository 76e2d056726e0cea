"""Builds one task graph for row-aligned collections, and verifies that their row orders match.

Dask's optimiser can give each column of a frame its own read and its own shuffle. Three things then
change a column's row order: a disk shuffle concatenates its inputs in order of completion, a join
or an aggregation follows the partition count of a fused read, and an unstable sort follows its
sampled divisions. Frames are therefore made to share those steps. An array from `.values` is
optimised already, so its steps are made deterministic and compared with those of the others.

Compares the row labels of row-aligned arguments without gathering their partitions.
"""

import re
import uuid
import zlib
from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import dask.array
import dask.dataframe
import numpy as np
import pandas
from dask._task_spec import Alias, Task, _execute_subgraph, convert_legacy_graph
from dask.base import collections_to_expr, tokenize
from dask.core import flatten
from dask.dataframe.dask_expr._shuffle import DiskShuffle
from dask.dataframe.multi import merge_chunk
from dask.dataframe.shuffle import collect, set_partitions_pre
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.utils import ensure_dict, key_split

# Matches the names of the output tasks of a shuffle.
_SHUFFLE_NAME = re.compile(r"(?:disk|simple|task|p2p)shuffle|hashjoinp2p|broadcastjoin")
_INPUT_PARTITION_COLUMN = "__icudo_input_partition__"

type Graph = dict[Hashable, Any]


class _MaterializedCollection(NamedTuple):
    graph: Graph
    output_keys: list[Hashable]
    order_signature: Counter[str]
    shuffle_names: set[str]


def is_frame(value: object) -> bool:
    return isinstance(value, dask.dataframe.DataFrame | dask.dataframe.Series)


def build_partitions(collections: Sequence[Any]) -> tuple[list[list[Any]], list[Counter[str]]]:
    """Return each collection's delayed partitions, and the signature of its row order.

    Collections with equal signatures were reordered alike. The stored order has an empty one.
    """
    frames = iter(
        _materialize_frames([collection for collection in collections if is_frame(collection)])
    )
    materialized = [
        next(frames) if is_frame(collection) else _materialize(collection)
        for collection in collections
    ]
    output_keys = [collection.output_keys for collection in materialized]
    graph = {key: task for collection in materialized for key, task in collection.graph.items()}
    # Fusing all collections at once never duplicates a task that two of them depend on.
    layer = f"icudo-partitions-{uuid.uuid4().hex}"
    joint = HighLevelGraph.from_collections(layer, dask.array.optimize(graph, output_keys))
    partitions = [[Delayed(key, joint, layer=layer) for key in keys] for keys in output_keys]
    return partitions, [collection.order_signature for collection in materialized]


def _materialize_frames(frames: Sequence[Any]) -> list[_MaterializedCollection]:
    """Optimise `frames` together, unless that separates a reordering step that they share."""
    if not frames:
        return []
    joint = collections_to_expr(list(frames))
    optimized = [_materialize(frame) for frame in joint.optimize(fuse=False)]
    orders = [(frame.order_signature, frame.shuffle_names) for frame in optimized]
    use_counts = Counter(node._name for frame in frames for node in frame.expr.walk())
    if orders.count(orders[0]) == len(orders) or max(use_counts.values()) == 1:
        return optimized
    return [_materialize(frame) for frame in joint.lower_completely()]


def _materialize(collection: Any) -> _MaterializedCollection:
    """Extract the task graph of a Dask array, or of a frame's physical expression."""
    keys, graph = list(flatten(collection.__dask_keys__())), collection.__dask_graph__()
    graph = ensure_dict(graph.cull(set(keys)) if isinstance(graph, HighLevelGraph) else graph)
    graph = _unfuse_tasks(convert_legacy_graph(graph))
    graph |= _order_disk_shuffles(graph)
    shuffle_names = set(filter(_SHUFFLE_NAME.match, map(_get_name, graph)))
    return _MaterializedCollection(graph, keys, _compute_signature(graph, keys), shuffle_names)


def _order_disk_shuffles(graph: Graph) -> Graph:
    """Return replacement tasks that keep the input order, as Dask's other shuffle methods do."""
    replacements: Graph = {}
    for key, task in graph.items():
        function = getattr(task, "func", None)
        if function is collect:
            replacements[key] = Task(key, _sort_by_input_partition, task)
        elif function is DiskShuffle._shuffle_group:
            partition, *arguments = task.args
            tagged = Task(None, _assign_input_partition, partition, task.key[1])
            replacements[key] = Task(key, function, tagged, *arguments)
    return replacements


def _assign_input_partition(frame: Any, index: int) -> Any:
    return frame.assign(**{_INPUT_PARTITION_COLUMN: index})


def _sort_by_input_partition(frame: Any) -> Any:
    if frame.empty:
        return frame
    ordered = frame.sort_values(_INPUT_PARTITION_COLUMN, kind="stable")
    return ordered.drop(columns=_INPUT_PARTITION_COLUMN)


def _unfuse_tasks(graph: Graph) -> Graph:
    """Expand fused tasks, so that a step that two collections share is computed only once."""
    aliases: Graph = {}
    subtasks: Graph = {}
    for key, task in graph.items():
        if getattr(task, "func", None) is _execute_subgraph:
            subgraph, output_key, input_keys, *_ = task.args
            # The subgraph of a blockwise layer has placeholder keys, which all its blocks reuse.
            if isinstance(output_key, tuple) and set(input_keys) == task.dependencies:
                aliases[key] = Alias(key, output_key)
                subtasks |= _unfuse_tasks(subgraph)
    return graph | aliases | subtasks


def _compute_signature(graph: Graph, output_keys: Sequence[Hashable]) -> Counter[str]:
    """Describe what the row order depends on: shuffles, divisions and the reads that feed them."""
    task_counts = Counter(map(_get_name, graph))
    # What every task of a step depends on, such as the result of `mean()` or a lookup table.
    broadcast_keys: dict[str, frozenset[Hashable]] = {}
    for key, task in graph.items():
        name = _get_name(key)
        broadcast_keys[name] = broadcast_keys.get(name, task.dependencies) & task.dependencies
    signature: Counter[str] = Counter()
    pending = [(key, False) for key in output_keys]
    visited = set(pending)
    while pending:
        key, is_reordered = pending.pop()
        if key not in graph:  # A future of a persisted collection.
            continue
        name, task = _get_name(key), graph[key]
        function = getattr(task, "func", None)
        if match := _SHUFFLE_NAME.match(name):
            signature[match[0]] += 1
            is_reordered = True
        elif function is set_partitions_pre:
            signature[tokenize(list(task.args[1]))] = 1
        elif function is merge_chunk:
            # An inner join has the order of its left input, anew in each right partition.
            is_reordered |= (
                task.kwargs["how"] == "inner" and task.args[0].key in broadcast_keys[name]
            )
        elif "-tree-" in name:  # An aggregation into one partition.
            is_reordered = True
        elif is_reordered and not task.dependencies and task_counts[name] > 1:
            signature[f"{key_split(name)} in {task_counts[name]} partitions"] = 1
        row_keys = task.dependencies - broadcast_keys[name] or task.dependencies
        inputs = {(row_key, is_reordered) for row_key in row_keys} - visited
        pending += inputs
        visited |= inputs
    return signature


def _get_name(key: Hashable) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


# An order-independent hash of one partition's row labels, and an order-dependent one.
type LabelHashes = tuple[int, int]


def hash_labels(indexes: Sequence[Any]) -> list[LabelHashes | None]:
    """Hash each argument's labels in one partition. None stands for an argument without labels."""
    labeled = [index for index in indexes if index is not None]
    if all(index.equals(labeled[0]) for index in labeled[1:]):
        # Labels that all arguments share cancel in every comparison.
        return [None if index is None else (0, 0) for index in indexes]
    return [None if index is None else _hash_index(index) for index in indexes]


def _hash_index(index: Any) -> LabelHashes:
    if isinstance(index, pandas.DatetimeIndex):
        index = index.as_unit("us")
    hashes = pandas.util.hash_pandas_object(index).to_numpy()
    return int(hashes.sum(dtype=np.uint64)), zlib.crc32(hashes.tobytes())


def require_same_label_order(
    names: Sequence[str], partitions: Sequence[Sequence[LabelHashes | None]]
) -> None:
    """Apply the rule of `_input.labels` to the results of `hash_labels` for all partitions."""
    arguments = [
        (name, [pair for pair in hashes if pair is not None])
        for name, *hashes in zip(names, *partitions, strict=True)
        if any(hashes)
    ]
    for (first_name, first), (second_name, second) in combinations(arguments, 2):
        difference = sum(total for total, _ in first) - sum(total for total, _ in second)
        if difference % 2**64 == 0 and first != second:
            raise ValueError(
                f"{first_name} and {second_name} have the same row labels in different orders, "
                "and rows are matched by position. To match by label, join them into one frame "
                "and pass its columns, or pass b.reindex_like(a) in xarray; to match by position, "
                "pass b.values, or b.data in xarray"
            )


def is_shared_key(indexes: Sequence[Any]) -> bool:
    """Return whether all arguments have the same unique index, which proves their alignment.

    The index must have a name: a merge numbers the rows of each partition, whatever their order.
    """
    return all(
        index is not None and None not in index.names and index.equals(indexes[0])
        for index in indexes
    ) and bool(indexes[0].is_unique)
