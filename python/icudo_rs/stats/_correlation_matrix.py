"""The correlation of every pair of columns."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from icudo_rs import _core, _dask
from icudo_rs._base import checks
from icudo_rs._base.checks import warn
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._estimation.estimate import Estimate
from icudo_rs._estimation.interval_shapes import collect_interval_inputs
from icudo_rs._estimation.matrices import (
    MatrixEntries,
    build_entries,
    build_matrix_estimate,
    collect_entries,
)
from icudo_rs._estimation.options import Options, Settings, read_options
from icudo_rs._estimation.report import build_estimate
from icudo_rs._estimation.rounds import run_rounds
from icudo_rs._input.columns import Column, is_constant, read_tables, select_complete_rows
from icudo_rs._input.conversion import ArgumentKind
from icudo_rs._input.row_options import check_cluster_count, read_row_options
from icudo_rs._input.rows import Rows, require_min_rows
from icudo_rs._methods.statistic import Problem, Statistic
from icudo_rs.stats._dependence import build_distance_covariance
from icudo_rs.stats._kendall import TAU_B

# A result takes some tens of bytes for each entry.
_MAX_ENTRIES = 2**28
_MAX_LISTED_NAMES = 5


def correlation_matrix(
    data: ArrayLike,
    other: ArrayLike | None = None,
    *,
    statistic: Literal["kendall", "dcor"] = "kendall",
    **options: Unpack[Options],
) -> Estimate:
    """The correlation of every pair of columns, each with its standard error.

    Parameters
    ----------
    data : array_like of shape (n, p)
        Numbers; for "kendall" also dates and ordered categories.
    other : array_like of shape (n, q) or (n,), optional
        More columns of the same rows. Each column of `data` is then paired with each of these.
    statistic : {"kendall", "dcor"}
        Each entry is that of `kendall_tau`, or of `distance_correlation_squared`.
    **options
        The options of `ustat`, except `influence`, `design`, `combine` and `by`; "dcor" also
        refuses `weights`. ``nan_policy="omit"`` keeps for each pair the rows that both have.

    Returns
    -------
    Estimate
        Exact, by sorting. Its numbers are p × p matrices, or p × q; so is `rows` under
        ``nan_policy="omit"``. ``parameters["columns"]`` and ``parameters["other_columns"]`` name
        the two axes. It has no `covariance`, so it cannot be combined, joined or compared.

    Warns
    -----
    UserWarning
        If an entry is NaN, because a column is constant or a pair shares too few rows.

    Examples
    --------
    >>> import pandas as pd, icudo_rs as ic
    >>> data = pd.DataFrame({"a": [1, 2, 3, 4, 5], "b": [1, 3, 2, 5, 4], "c": [5, 4, 3, 1, 2]})
    >>> taus = ic.stats.correlation_matrix(data)
    >>> taus.statistic.round(6).tolist()
    [[1.0, 0.6, -0.8], [0.6, 1.0, -0.8], [-0.8, -0.8, 1.0]]
    >>> error = taus.to_frame().loc[("a", "b"), "standard_error"]
    >>> print(f"{error:.3f} {ic.stats.kendall_tau(data.a, data.b).standard_error:.3f}")
    0.327 0.327
    """
    checks.parse_choice(statistic, "statistic", ("kendall", "dcor"))
    pair_statistic, settings = _STATISTICS[statistic], read_options(options)
    row_options = read_row_options(options, 1)
    tables = {"data": data} if other is None else {"data": data, "other": other}
    dask_option = _dask.contains_dask_collection([tables], row_options) and "Dask collections"
    used_options = {
        *(row_options.specified if row_options else ()),
        settings.design and "design",
        dask_option,
    }
    pair_statistic.reject_unsupported(used_options)
    with settings.create_runtime() as runtime:
        table_columns, rows, omitted_rows = read_tables(
            tables, pair_statistic.kind, settings.nan_policy, row_options, runtime
        )
        require_min_rows([rows], pair_statistic.statistic.kernel.orders)
        check_cluster_count(rows)
        columns = [column for table in table_columns for column in table]
        pairs, pair_indices = _enumerate_column_pairs(*map(len, table_columns))
        runtime.unit = "pairs"
        runtime.add_expected_work(len(pairs))
        if rows.is_simple_sample:
            entries = pair_statistic.compute_entries(columns, pairs, runtime)
        else:
            estimates = _estimate_each_pair(pair_statistic, rows, columns, pairs, settings, runtime)
            entries = collect_entries(estimates, len(pairs))
    _warn_undefined_entries(columns, pairs[np.isnan(entries.values)])
    row_labels, column_labels = (
        tuple(column.label for column in table_columns[index]) for index in (0, -1)
    )
    names = {"columns": row_labels, "other_columns": column_labels}
    common_row_count = rows.size if settings.nan_policy == "raise" else None
    result = build_matrix_estimate(
        pair_statistic.statistic.name, entries, pair_indices, names, common_row_count
    )
    return replace(result, omitted_rows=omitted_rows)


class _ColumnPairStatistic(NamedTuple):
    """One statistic of a pair of columns."""

    # The name of the function for a single pair, and its statistic.
    public_function: str
    statistic: Statistic
    # How to read a column, and how to convert it to an input array of `statistic`.
    kind: ArgumentKind
    convert_column: Callable[[Array], Array]
    # The core's function for independent rows of equal weight.
    core_function: str

    def compute_entries(
        self, columns: Sequence[Column], pairs: Indices, runtime: Runtime
    ) -> MatrixEntries:
        """Return the entries of all `pairs` in one core call, for unweighted independent rows."""
        missing_masks = (None if c.missing is None else c.missing.view(np.uint8) for c in columns)
        masked_columns = list(zip((c.values for c in columns), missing_masks, strict=True))
        terms = getattr(_core, self.core_function)(masked_columns, pairs.ravel(), runtime)
        return build_entries(self.statistic, terms, columns, pairs)

    def reject_unsupported(self, used_options: set[Any]) -> None:
        self.statistic.reject_unsupported(used_options)
        function = f"stats.{self.public_function}"
        hints = {
            "influence": f"call {function} for the pairs whose influence you need",
            "design": f"it is always exact. To sample a pair, call {function}",
            "Dask collections": f"call .compute() first, or {function} for each pair",
        }
        self.statistic._replace(
            name="correlation_matrix", unsupported_options=hints
        ).reject_unsupported(used_options)


def _normalize_magnitude(values: Floats) -> Floats:
    """Return `values` as n × 1, scaled by a power of two so that distances cannot overflow."""
    largest, second = -np.partition(-np.abs(values), 1)[:2]
    with np.errstate(over="ignore"):
        return np.ldexp(values, -np.frexp(second or largest)[1])[:, None]  # type: ignore[no-any-return]


_STATISTICS = {
    "kendall": _ColumnPairStatistic("kendall_tau", TAU_B, "rank", np.asarray, "kendall_entries"),
    "dcor": _ColumnPairStatistic(
        "distance_correlation_squared",
        build_distance_covariance(normalized=True),
        "number",
        _normalize_magnitude,
        "dcor_entries",
    ),
}


def _enumerate_column_pairs(height: int, other_width: int | None = None) -> tuple[Indices, Indices]:
    """Return the distinct pairs of column indices, and the matrix of each entry's pair index.

    The columns of the second table, if any, are indexed from `height`.
    """
    width = other_width or height
    if height * width > _MAX_ENTRIES:
        raise ValueError(
            f"the matrix would have {height:,} × {width:,} entries, past the limit of "
            f"{_MAX_ENTRIES:,}; rows belong on the first axis, so you may need data.T. Otherwise "
            "pass some of the columns at a time as other"
        )
    if other_width:
        pair_indices = np.arange(height * width).reshape(height, width)
        first, second = np.divmod(pair_indices.ravel(), width)
        return np.column_stack([first, height + second]), pair_indices
    (first, second), pair_indices = np.triu_indices(height), np.empty((height, height), np.int64)
    pair_indices[first, second] = pair_indices[second, first] = np.arange(len(first))
    return np.column_stack([first, second]), pair_indices


def _estimate_each_pair(
    pair_statistic: _ColumnPairStatistic,
    rows: Rows,
    columns: Sequence[Column],
    pairs: Indices,
    settings: Settings,
    runtime: Runtime,
) -> Iterator[Estimate | int]:
    """Yield each pair's estimate under any row options, or its row count if that is undefined."""
    # Every entry is exact, so the dependent pairs must not be sampled either.
    settings = replace(
        settings, efficiency=1.0, atol=None, rtol=None, max_evaluations=None, max_seconds=None
    )
    for x, y in ((columns[first], columns[second]) for first, second in pairs):
        shared = select_complete_rows(rows, x, y)
        if shared.size < pair_statistic.statistic.kernel.orders[0] or any(
            map(is_constant, shared.arrays)
        ):
            yield shared.size
        else:
            shared = replace(
                shared, arrays=tuple(map(pair_statistic.convert_column, shared.arrays))
            )
            problem = Problem(pair_statistic.statistic, [shared], runtime)
            try:
                if len(shared) < len(rows):
                    check_cluster_count(shared)
                problem = problem.exclude_dependent_tuples()
                outcome = run_rounds(problem, settings)
            except ValueError as error:
                raise ValueError(f"for {x.name} and {y.name}: {error}") from None
            yield build_estimate(
                pair_statistic.statistic,
                outcome,
                [shared.size],
                settings,
                collect_interval_inputs(problem, outcome),
            )
        runtime.advance(1)


def _warn_undefined_entries(columns: Sequence[Column], pairs: Indices) -> None:
    """Warn that the entries of `pairs` are NaN, grouped by cause."""
    constant = [index for index in np.unique(pairs).tolist() if columns[index].is_constant()]
    names_by_cause: dict[str, list[str]] = {}
    for column in (columns[index] for index in constant):
        is_empty = column.missing is not None and column.missing.all()
        cause = "a column that is missing in every row" if is_empty else "a constant column"
        names_by_cause.setdefault(cause, []).append(column.name)
    for cause, names in names_by_cause.items():
        listed = _format_names(names[:_MAX_LISTED_NAMES], len(names))
        warn(f"{cause} has no correlation, so the entries of {listed} are NaN")
    if len(other_pairs := pairs[~np.isin(pairs, constant).any(axis=1)]):
        pair_names = [
            f"{columns[x].name} with {columns[y].name}" for x, y in other_pairs[:_MAX_LISTED_NAMES]
        ]
        warn(
            "where two columns share too few rows, or one is constant on those, the entry is "
            f"NaN: {_format_names(pair_names, len(other_pairs))}"
        )


def _format_names(names: Sequence[str], count: int) -> str:
    return ", ".join(names) + (f" and {count - len(names):,} more" if count > len(names) else "")
