"""Evaluates a kernel on the tuples of samplers, locally or on an executor."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Floats, Indices
from icudo_rs._designs.expansion import Expansion
from icudo_rs._designs.ordering import PermutedSample
from icudo_rs._kernels.definition import (
    VECTORIZED_COST,
    BoundKernel,
    KernelDefinition,
    repeat_by_slot,
)

type SamplerFactory = Callable[[int], _core.Sampler]
# The state that all tasks of one evaluator share.
type SharedState = tuple[BoundKernel, Sequence[Expansion]]
# (seed, start, stop): a range of the tuples of the sampler with that seed.
type Job = tuple[int, int, int]
# Jobs that run in one call of the core, locally or on one worker.
type Task = tuple[SamplerFactory, Sequence[Job]]

TASKS_PER_CALL = 64
# A cluster spends milliseconds on each task, however small.
MIN_TASK_SECONDS = 0.2
MAX_TASK_SECONDS = 10.0
# The declared cost may be far too low, so even work that appears short is split among threads.
TASKS_PER_THREAD = 2
# An adaptive cluster grows only if tasks are waiting.
MIN_TASKS = 8
# Maximum number of per-row sums in memory at once.
MAX_BUFFERED_SUMS = 2**20


class JobTotals(NamedTuple):
    """Reductions of kernel values. Each array has shape (jobs, outputs)."""

    # Sums of weight × (value − center) and of weight × (value − center)².
    sum: Floats
    squares: Floats
    low: Floats
    high: Floats
    # The maximum of |weight × (value − center)|, and on a further axis its tuple's rows, or −1.
    peaks: Floats
    peak_rows: Indices


class KernelRowSums(NamedTuple):
    """Sums of weight × (value − center), over all tuples and by row."""

    center: list[float]
    # Flattened from shape (outputs, slots, rows).
    by_row: Floats
    # For each output of the kernel, the first four fields of `JobTotals`.
    table: list[list[float]]


class Evaluator:
    """Evaluates a kernel on permuted samples, and counts the evaluations.

    With `expansions`, samplers select positions, which map to rows with counts or weights.
    """

    def __init__(
        self,
        kernel: KernelDefinition,
        samples: Sequence[PermutedSample],
        runtime: Runtime,
        expansions: Sequence[Expansion] = (),
    ) -> None:
        self.kernel = kernel
        self.samples = samples
        self.expansions = expansions or [Expansion()] * len(samples)
        self.sizes = [len(sample.arrays[0]) for sample in samples]
        if expansions:
            self.sizes = [
                int(e.get_first_positions(n)) for e, n in zip(expansions, self.sizes, strict=True)
            ]
        self.evaluations = 0
        self._runtime = runtime
        self._bound = kernel.bind(samples)
        self._shared = self._bound, expansions
        self._remote = None
        if runtime.executor is not None:
            from icudo_rs._base.executor import make_task_runner

            self._remote = make_task_runner(runtime.executor, self._shared)
            runtime.register_cleanup(self._remote.close)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one tuple's value, or () before the first evaluation."""
        return self._bound.shape or ()

    def get_input_indices(self, positions: Iterable[int]) -> tuple[int, ...]:
        """Return the input row indices of the tuple at `positions`."""
        slots = repeat_by_slot(self.samples, self.kernel.orders)
        return tuple(
            int(sample.to_input_indices(np.array([position]))[0])
            for sample, position in zip(slots, positions, strict=True)
        )

    def map_rows_to_positions(self, tuples: Indices) -> Indices:
        """Map each permuted row index in `tuples` to that row's first expanded position."""
        slots = zip(repeat_by_slot(self.expansions, self.kernel.orders), tuples.T, strict=True)
        return np.column_stack([expansion.get_first_positions(rows) for expansion, rows in slots])

    def compute_mean(self, make_sampler: SamplerFactory, count: int, seed: int) -> Floats:
        """Return the weighted mean of each output over one draw of `count` tuples."""
        return np.asarray(self.compute_totals(make_sampler, [(seed, 0, count)]).sum[0] / count)

    def compute_totals(
        self, make_sampler: SamplerFactory, jobs: Sequence[Job], center: Floats | None = None
    ) -> JobTotals:
        """Reduce each job's kernel values. Without `center`, only `JobTotals.sum` is computed."""
        arguments = ([], False) if center is None else (center.tolist(), True)
        chunks = self._run_chunked("totals", make_sampler, jobs, arguments)
        table, rows = self._merge_totals(chunks)
        return JobTotals._make([*table, rows])

    def evaluate_jobs(
        self, make_sampler: SamplerFactory, jobs: Sequence[Job]
    ) -> tuple[Floats, Floats]:
        """Return the values (tuples × outputs) and the weights of all tuples in `jobs`."""
        chunks = [p for job in self._run_chunked("listings", make_sampler, jobs, ()) for p in job]
        return self._concatenate_chunks(chunks)

    def _concatenate_chunks(self, chunks: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        # Callers may overwrite these arrays, so an executor's are always copied.
        can_reuse = len(chunks) == 1 and self._remote is None
        values, weights = chunks[0] if can_reuse else map(np.concatenate, zip(*chunks, strict=True))
        self.evaluations += len(weights)
        return values.reshape(len(weights), math.prod(self.shape)), weights

    def evaluate_tuples(self, positions: Indices) -> Floats:
        """Return the values (tuples × outputs) at `positions` (tuples × slots)."""
        rows = np.ascontiguousarray(positions, dtype=np.int64)
        self._runtime.add_expected_work(len(rows))
        step = self._choose_task_size(len(rows))
        # Each task has a sampler of its own, so that it carries only its own tuples.
        tasks: list[Task] = []
        for chunk in np.split(rows, range(step, len(rows), step)):
            make_sampler = make_unseeded_factory(
                _core.listed_sampler, self.sizes, self.kernel.orders, chunk
            )
            tasks.append((make_sampler, [(0, 0, len(chunk))]))
        return self._concatenate_chunks(list(self._run_tasks("listings", tasks, ())))[0]

    def compute_row_sums(self, make_sampler: SamplerFactory, count: int) -> KernelRowSums:
        """Sum `count` tuples in total and by row, centered on the first value to limit rounding."""
        self._runtime.add_expected_work(count)
        step = self._choose_row_sums_job_size(count)
        center: list[float] = []
        records: list[Any] = []
        by_row, start = np.empty(0), 0
        while start < count:
            if center:
                local_job_count = max(self._runtime.workers, MAX_BUFFERED_SUMS // by_row.size)
                stop = start + step * (local_job_count if self._remote is None else TASKS_PER_CALL)
            else:
                # The first job determines the center, which all later jobs must share.
                stop = count if count <= step else start + min(start + 2, step)
            stop = min(stop, count)
            jobs = [(0, first, min(first + step, stop)) for first in range(start, stop, step)]
            tasks = _batch_jobs(make_sampler, jobs, self._choose_task_size(stop - start))
            for record, task_center, task_sums in self._run_tasks("row_sums", tasks, (center,)):
                records.append((record, []))
                if not center:
                    center, by_row = task_center, task_sums
                elif task_sums.size:
                    by_row = by_row + task_sums
            start = stop
        return KernelRowSums(center, by_row, self._merge_totals([records])[0][:4, 0].T.tolist())

    def _choose_row_sums_job_size(self, count: int) -> int:
        """Return the tuples per job. This determines rounding, so it ignores the worker count."""
        # A cheap kernel needs many tuples to outweigh the cost of starting a job.
        speed_ratio = min(VECTORIZED_COST / self.kernel.cost, 1.0)
        min_size = int(speed_ratio * max(16 * max(self.sizes), 32 * self._bound.chunk_size))
        step = max(-(-count // TASKS_PER_CALL), min_size, self._bound.chunk_size)
        return _round_up_to_even(step)

    def _choose_task_size(self, total: int) -> int:
        """Return the tuples per task, in whole chunks so that sums round as in a local run."""
        if self._remote is None:
            return max(total, 1)
        cost, chunk = self.kernel.cost, self._bound.chunk_size
        # A job that is small relative to the evaluations so far gains little from more tasks.
        effective_total = max(total, self.evaluations // 8)
        balanced_size = effective_total / max(
            TASKS_PER_THREAD * self._remote.count_threads(), MIN_TASKS
        )
        efficient_size = max(total / TASKS_PER_CALL, MIN_TASK_SECONDS / cost)
        return (
            max(int(min(efficient_size, balanced_size, MAX_TASK_SECONDS / cost)) // chunk, 1)
            * chunk
        )

    def _run_chunked(
        self, operation: str, make_sampler: SamplerFactory, jobs: Sequence[Job], arguments: Any
    ) -> list[list[Any]]:
        """Return the results of `_core.<operation>` by job, split into chunks for an executor."""
        total = sum(stop - start for _, start, stop in jobs)
        self._runtime.add_expected_work(total)
        if self._remote is None:
            return [
                [result] for result in self._run_tasks(operation, [(make_sampler, jobs)], arguments)
            ]
        step = self._choose_task_size(total)
        split = [
            [(seed, first, min(first + step, stop)) for first in range(start, stop, step)]
            for seed, start, stop in jobs
        ]
        tasks = _batch_jobs(make_sampler, chain.from_iterable(split), step)
        results = self._run_tasks(operation, tasks, arguments)
        return [[next(results) for _ in job] for job in split]

    def _run_tasks(self, operation: str, tasks: Sequence[Task], arguments: Any) -> Iterator[Any]:
        """Yield the result of each job of each task, in order."""
        try:
            if self._remote is None:
                for task in tasks:
                    yield from _run_jobs(self._shared, operation, *task, arguments, self._runtime)
                return
            outcomes = self._remote.map(
                _run_remote_task, [(operation, *task, arguments) for task in tasks]
            )
            for (_, jobs), (results, shape) in zip(tasks, outcomes, strict=True):
                self._record_shape(shape)
                self._runtime.advance(sum(stop - start for _, start, stop in jobs))
                yield from results
            return
        except _core.BadTuple as error:
            positions, raised = error.args
        self._raise_for_tuple(positions, raised)

    def _record_shape(self, shape: tuple[int, ...] | None) -> None:
        if self._bound.shape is None:
            self._bound.shape = shape
        if shape not in (None, self._bound.shape):
            raise ValueError("kernel must return the same number of values for every tuple")

    def _raise_for_tuple(self, positions: Sequence[int], raised: bool) -> None:
        """Raise the error for a tuple on which the kernel `raised` or was not finite."""
        rows = self.get_input_indices(positions)
        if raised:
            try:
                self._bound.reproduce_exception(positions)
            except Exception as error:
                error.add_note(f"raised by the compiled kernel on rows {rows}")
                raise
            raise ValueError(f"the compiled kernel raised an exception on rows {rows}")
        raise ValueError(
            f"kernel returned a value that is not finite on rows {rows}; make it finite on every "
            "tuple, or drop those rows"
        )

    def _merge_totals(self, jobs: Sequence[Sequence[Any]]) -> tuple[Floats, Indices]:
        """Merge each job's chunks. Return the five float arrays of `JobTotals`, and `peak_rows`."""
        output_count, slot_count = math.prod(self.shape), sum(self.kernel.orders)
        count, table, rows = _core.merged_totals(jobs, output_count, slot_count)
        self.evaluations += count
        return table.reshape(5, len(jobs), output_count), rows.reshape(
            len(jobs), output_count, slot_count
        )


def _batch_jobs(make_sampler: SamplerFactory, jobs: Iterable[Job], size: int) -> list[Task]:
    """Pack consecutive jobs into tasks of at most `size` tuples. A larger job is one task."""
    batches: list[list[Job]] = []
    capacity = 0
    for seed, start, stop in jobs:
        if not batches or stop - start > capacity:
            batches.append([])
            capacity = size
        batches[-1].append((seed, start, stop))
        capacity -= stop - start
    return [(make_sampler, batch) for batch in batches]


def _round_up_to_even(count: int) -> int:
    """Per-row sums need both orders of a pair in one chunk, so chunk sizes must be even."""
    return count + count % 2


class CachedSamplerFactory:
    """A `SamplerFactory` that caches the sampler of the most recent seed."""

    def __init__(self, make: Callable[..., _core.Sampler], *arguments: Any) -> None:
        self._make = partial(make, *arguments)
        self._last: tuple[int, _core.Sampler] | None = None

    def __call__(self, seed: int) -> _core.Sampler:
        if (last := self._last) is None or last[0] != seed:
            self._last = last = seed, self._make(seed)
        return last[1]

    def __reduce__(self) -> Any:
        return CachedSamplerFactory, (self._make,)


def make_unseeded_factory(make: Callable[..., _core.Sampler], *arguments: Any) -> SamplerFactory:
    """Wrap the constructor of a deterministic sampler as a `SamplerFactory`."""
    return partial(_ignore_seed, partial(make, *arguments))


def _ignore_seed(make: Callable[[], _core.Sampler], seed: int) -> _core.Sampler:
    return make()


def _run_jobs(
    shared: SharedState,
    operation: str,
    make_sampler: SamplerFactory,
    jobs: Sequence[Job],
    arguments: Any,
    runtime: Runtime,
) -> Any:
    """Call `_core.<operation>` on `jobs`, and return one result per job."""
    bound, expansions = shared
    source = bound.build_source(runtime.advance)
    samplers = {seed: make_sampler(seed) for seed in {job[0] for job in jobs}}
    ranges = [(samplers[seed], start, stop) for seed, start, stop in jobs]
    chunk = _round_up_to_even(bound.chunk_size) if operation == "row_sums" else bound.chunk_size
    work = source, ranges, chunk, runtime, expansions, bound.thresholds
    return getattr(_core, operation)(work, *arguments)


def _run_remote_task(
    shared: SharedState,
    operation: str,
    make_sampler: SamplerFactory,
    jobs: Sequence[Job],
    arguments: Any,
) -> tuple[list[Any], tuple[int, ...] | None]:
    """Return the results of `jobs` and the kernel's output shape, on an executor's worker."""
    # An executor already runs one task per core.
    results = _run_jobs(shared, operation, make_sampler, jobs, arguments, Runtime(1, False))
    return results, shared[0].shape
