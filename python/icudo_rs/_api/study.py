"""`Study`, for a kernel that is evaluated elsewhere."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from icudo_rs._api.study_input import read_items, read_values
from icudo_rs._base import checks
from icudo_rs._base.display import format_text_table, format_value
from icudo_rs._base.pickles import set_public_module
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Floats, Indices, Seed
from icudo_rs._errors.variance import compute_jackknife
from icudo_rs._estimation.errors import compute_errors, compute_goal_ratio, compute_safety_factor
from icudo_rs._estimation.estimate import Estimate
from icudo_rs._estimation.interval_shapes import collect_interval_inputs
from icudo_rs._estimation.options import read_options
from icudo_rs._estimation.report import build_estimate
from icudo_rs._estimation.rounds import RunOutcome
from icudo_rs._input.row_options import split_per_sample
from icudo_rs._input.rows import Rows, require_min_rows
from icudo_rs._kernels.definition import ShapeOnlyKernel
from icudo_rs._methods.estimator import validate_value_range
from icudo_rs._methods.statistic import Problem, Statistic
from icudo_rs._methods.stratified.cache import ValueCache, make_tuple_keys, measure_from_cache
from icudo_rs._methods.stratified.measurement import DESCRIPTION, measure_sample
from icudo_rs._methods.stratified.sequence import draw_sequence_prefix
from icudo_rs._methods.stratified.strata import TailStratum, TupleStrata, stratify_tuples

_STATE_VERSION = 1
# The maximum of tuples × slots in one study.
_MAX_INDEX_ENTRIES = 2**24
# Tuples are generated at least this many at a time, so that small batches are cheap.
_MIN_PREFETCH = 256


@set_public_module("icudo_rs")
class Study:
    """A U-statistic whose kernel you evaluate yourself, in batches of any size.

    It suits a simulation, a paid service or a person's judgement. A study never asks for a tuple
    twice. It keeps no items, only their order, and it pickles at any point.

    Parameters
    ----------
    *samples : sequence or Sample
        The items of each independent sample, which may be any objects. Without `by`, items that
        are finite numbers, or arrays of them with one shape, are their own features.
    order : int or tuple of int
        The number of items in a tuple, or one number for each sample.
    symmetric : bool
        Whether the kernel is invariant to the order of one sample's items in a tuple. Each set of
        items is then asked for once, in a random order. Otherwise a set returns in another order
        only after all other sets.
    by : array_like, optional
        Numeric features, of shape (n,) or (n, p), on which similar items are grouped. With
        several samples, a tuple with an entry for each, where None is allowed.
    rng : int or numpy.random.Generator, optional
        One seed gives the same tuples in the same order, whatever the sizes of the batches.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> words = ["a", "bb", "cccc", "ddddddd"]
    >>> study = ic.Study(words, order=2, symmetric=True, rng=0)
    >>> pairs = study.ask(10)
    >>> study.tell([abs(len(words[i]) - len(words[j])) for i, j in pairs])
    >>> len(pairs), round(study.estimate().statistic, 3)
    (6, 3.333)
    """

    def __init__(
        self,
        *samples: Any,
        order: int | Sequence[int],
        symmetric: bool = False,
        by: Any = None,
        rng: Seed = None,
    ) -> None:
        orders, symmetric = checks.parse_orders(order), checks.parse_flag(symmetric, "symmetric")
        if not samples:
            raise TypeError("no samples were given; pass the items, as in Study(items, order=2)")
        if len(orders) != len(samples):
            example = (1,) * len(samples) if len(samples) > 1 else 2
            raise ValueError(
                f"order has {len(orders)} number(s), but {len(samples)} sample(s) were given; "
                f"state one for each sample, as in order={example}"
            )
        generator, features = checks.make_generator(rng), split_per_sample(by, "by", len(samples))
        rows = list(map(read_items, samples, features, range(len(samples))))
        require_min_rows(rows, orders)
        with Runtime(None, False) as runtime:
            self._strata = stratify_tuples(rows, orders, symmetric, "standard", generator, runtime)
        self._seed = checks.draw_seed(generator)
        # All requested tuples, as positions in the strata's row order; and the values received.
        self._requested: Indices = np.empty((0, sum(orders)), np.int64)
        self._values: Floats = np.empty(0)
        # Tuples generated but not yet requested. They are not pickled.
        self._prefetched = self._requested

    def ask(self, count: int) -> Indices:
        """Return the next tuples to evaluate.

        Until `tell` has their values, asking again returns these same tuples, whatever the count.

        Parameters
        ----------
        count : int
            The number of tuples. Fewer are returned only if no more remain.

        Returns
        -------
        ndarray of int64
            A row for each tuple, and a column for each of its items, sample by sample. Entries
            are positions within the sample, from 0.
        """
        count, received = checks.parse_integer(count, "count"), len(self._values)
        if len(self._requested) == received:
            stop = min(received + count, self._strata.tuple_count)
            capacity = _MAX_INDEX_ENTRIES // self._slot_count
            if stop > capacity:
                raise ValueError(
                    f"count={count:,} would exceed the {capacity:,} tuples that a study of this "
                    "order can hold; ask for fewer, or give ustat a kernel that runs here"
                )
            if len(self._prefetched) < stop - received:
                total = min(max(stop, 2 * received, _MIN_PREFETCH), capacity)
                self._prefetched = self._generate_new_tuples(total)
            new, prefetched = np.split(self._prefetched, [stop - received])
            self._requested, self._prefetched = np.concatenate([self._requested, new]), prefetched
        return self._strata.get_rows(self._requested[received:]).astype(np.int64, copy=False)

    def _generate_new_tuples(self, count: int) -> Indices:
        """Return those of the seed's first `count` tuples that have not been requested.

        An unpickled study may come from a release in which its seed gave other tuples.
        """
        strata = self._strata
        positions = draw_sequence_prefix(strata, self._seed, count)
        new = make_tuple_keys(positions, strata.orders, strata.symmetric)
        old = make_tuple_keys(self._requested, strata.orders, strata.symmetric)
        return positions[~np.isin(new, old)]

    def tell(self, values: Any) -> None:
        """Give the kernel's values on the tuples of the last `ask`, in their order.

        If `values` is rejected, nothing changes, and the same tuples remain pending.

        Parameters
        ----------
        values : array_like
            One finite number for each tuple, or a row of k for k statistics.
        """
        received, pending_count = len(self._values), len(self._requested) - len(self._values)
        if not pending_count:
            if received < self._strata.tuple_count:
                raise ValueError("no tuples are pending; call ask first, then tell once")
            if hasattr(values, "__len__") and len(values) == 0:
                return
            raise ValueError("every tuple has its value already; call estimate for the result")
        table = read_values(values, pending_count, self._values.shape[1:] if received else None)
        table = np.concatenate([self._values, table]) if received else table
        validate_value_range(np.atleast_1d(table.max(axis=0) / 2 - table.min(axis=0) / 2))
        self._values = table

    def estimate(self) -> Estimate:
        """Return the estimate from all values so far. It is exact once no tuples remain.

        Its `converged` says whether it has the 99% efficiency that `ustat` aims for by default.
        """
        strata, received = self._strata, len(self._values)
        if not received:
            raise ValueError("the study has no values yet; call ask, then tell, then estimate")
        kernel = ShapeOnlyKernel(orders=strata.orders, symmetric=strata.symmetric)
        statistic, settings = Statistic("U-statistic", kernel), read_options({"progress": False})
        settings.lazy_rng.seed_hash = self._seed % 2**32
        values, shape = self._values.reshape(received, -1), self._values.shape[1:]
        with settings.create_runtime() as runtime:
            samples = [Rows("items", (np.empty((size, 0)),)) for size in strata.sizes]
            problem = Problem(statistic, samples, runtime)
            if received < strata.tuple_count:
                measurement = measure_sample(problem, strata, self._requested[:received], values)
                measurement = measurement._replace(shape=shape)
            else:
                table = ValueCache(kernel, samples)
                table.add(strata.get_rows(self._requested), values, shape)
                measurement = measure_from_cache(problem, table)
        sampling_variance = compute_jackknife(measurement.influence)
        errors = compute_errors(measurement, sampling_variance)
        description = DESCRIPTION if measurement.design else "complete"
        outcome = RunOutcome(description, [measurement], [errors], sampling_variance)
        converged = (
            compute_goal_ratio(measurement, errors, settings) * compute_safety_factor(measurement)
            <= 1
        )
        result = build_estimate(
            statistic, outcome, strata.sizes, settings, collect_interval_inputs(problem, outcome)
        )
        return replace(result, converged=converged)

    @property
    def _slot_count(self) -> int:
        return sum(self._strata.orders)

    def __repr__(self) -> str:
        strata, received = self._strata, len(self._values)
        rows, order = (
            values[0] if len(values) == 1 else tuple(values)
            for values in (strata.sizes, strata.orders)
        )
        remaining = strata.tuple_count - len(self._requested)
        fields = [
            ("rows", rows),
            ("order", format_value(order) + (", symmetric" if strata.symmetric else "")),
            ("told", received),
            ("waiting", len(self._requested) - received),
            ("left", remaining if remaining < 10**15 else f"about 1e{len(str(remaining)) - 1}"),
        ]
        return format_text_table("Study", fields)

    def __getstate__(self) -> dict[str, Any]:
        """Return the versioned state, which holds only built-in types and arrays.

        "rows" is each sample's row order, and "asked" holds positions in that order. Each entry of
        "tails" is a sample index, a start and a stop position, the next tail stratum inwards, and
        how close that stratum is.
        """
        strata = self._strata
        return {
            "version": _STATE_VERSION,
            "orders": strata.orders,
            "symmetric": strata.symmetric,
            "rows": [rows.astype(np.min_scalar_type(len(rows))) for rows in strata.rows],
            "tails": list(map(tuple, strata.tails)),
            "seed": self._seed,
            "asked": self._requested.astype(np.min_scalar_type(max(strata.sizes))),
            "values": self._values,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _STATE_VERSION:
            raise ValueError(
                "this study was stored by a later release; upgrade icudo-rs to open it"
            )
        rows = [stored.astype(np.int64) for stored in state["rows"]]
        tails = [TailStratum(*stored) for stored in state["tails"]]
        self._strata = TupleStrata(
            state["orders"], state["symmetric"], rows, tails, [None] * len(rows)
        )
        self._seed, self._values = state["seed"], state["values"]
        self._requested = state["asked"].astype(np.int64)
        self._prefetched = self._requested[:0]
