"""`solve`, which takes `ustat` and every named statistic from arguments to an `Estimate`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from icudo_rs import _dask
from icudo_rs._estimation.estimate import Estimate
from icudo_rs._estimation.interval_shapes import collect_interval_inputs
from icudo_rs._estimation.measurement_units import add_data_units
from icudo_rs._estimation.options import read_options
from icudo_rs._estimation.report import build_estimate
from icudo_rs._estimation.rounds import run_rounds
from icudo_rs._input.row_options import read_row_options
from icudo_rs._methods.statistic import ArgumentGroups, Statistic

if TYPE_CHECKING:
    from icudo_rs._estimation.combination import Combination


def solve(
    statistic: Statistic,
    groups: ArgumentGroups,
    options: Mapping[str, Any],
    combination: Combination | None = None,
) -> Estimate:
    """Compute `statistic` on `groups`, in memory or by Dask blocks, with the user's `options`.

    Each group maps the names of one sample's row-aligned arguments to their values.
    """
    settings = read_options(options)
    settings.combination = combination
    row_options = read_row_options(options, len(groups))
    if row_options or settings.design:
        statistic.reject_unsupported(
            {*(row_options.specified if row_options else ()), settings.design and "design"}
        )
    with settings.create_runtime() as runtime:
        if _dask.contains_dask_collection(groups, row_options):
            statistic.reject_unsupported({"Dask collections"})
            _dask.require_dask()
            from icudo_rs._dask.driver import solve_by_blocks

            estimate = solve_by_blocks(statistic, groups, row_options, settings, runtime)
            is_weighted = row_options is not None and "weights" in row_options.specified
            return replace(estimate, _dependence="weights" * is_weighted)
        problem = add_data_units(
            statistic.build_problem(groups, settings.nan_policy, runtime, row_options)
        )
        outcome = run_rounds(problem, settings)
        evidence = collect_interval_inputs(problem, outcome)
        result = build_estimate(
            problem.statistic, outcome, problem.row_counts, settings, evidence, problem.omitted_rows
        )
        return (
            replace(result, _fingerprints=problem.fingerprints) if problem.fingerprints else result
        )
