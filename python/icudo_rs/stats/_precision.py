"""The option `precision`, which lets tiles multiply wide rows in float32."""

from collections.abc import Callable
from functools import partial

from icudo_rs._base import checks
from icudo_rs._methods.statistic import Problem, Statistic
from icudo_rs._methods.tiles.pair_kernel import is_faster_in_float32


def apply_precision(precision: object, statistic: Statistic, metric: str = "") -> Statistic:
    """Validate `precision`, and return `statistic` configured to use it."""
    if checks.parse_choice(precision, "precision", ("double", "single")) == "double":
        return statistic
    if metric == "cityblock":
        raise ValueError("metric='cityblock' multiplies nothing; leave precision out")
    return statistic._replace(prepare=partial(_prepare_single_precision, statistic.prepare))


def _prepare_single_precision(
    inner_prepare: Callable[[Problem], Problem] | None, problem: Problem
) -> Problem:
    """Run `inner_prepare`, then enable float32 if an array's column count benefits from it."""
    problem = inner_prepare(problem) if inner_prepare else problem
    rows, statistic = problem.samples[0], problem.statistic
    tables = [
        (array, rows.get_category_distances(index))
        for index, array in enumerate(rows.arrays)
        if array.ndim == 2
    ]
    use_single = any(is_faster_in_float32(*table) for table in tables)
    return problem.replace_statistic(
        allows_float32=use_single,
        parameters={**statistic.parameters, "precision": "single" if use_single else "double"},
        # `inner_prepare` may have built a new statistic, which Dask's blocks prepare again.
        prepare=partial(_prepare_single_precision, statistic.prepare),
    )
