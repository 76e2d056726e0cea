"""Runs one estimator directly, without the planner."""

from collections.abc import Callable
from types import SimpleNamespace

from icudo_rs._base.runtime import Runtime
from icudo_rs._errors.variance import compute_jackknife
from icudo_rs._input.rows import Rows
from icudo_rs._kernels.python import PythonKernel
from icudo_rs._methods.estimator import Estimator
from icudo_rs._methods.statistic import Problem, Statistic


def build_problem(samples, orders, combine=None, workers=None, kernel=None):
    """Return a `Problem`. Each of `samples` is a list of aligned arrays."""
    rows = [Rows("x", tuple(arrays), is_tuple=len(arrays) > 1) for arrays in samples]
    kernel = kernel or PythonKernel(print, orders=tuple(orders))
    return Problem(Statistic("test", kernel, combine=combine), rows, Runtime(workers))


def run_estimator(estimator_factory: Callable[[Problem], Estimator], *arguments, **options):
    measurement = estimator_factory(build_problem(*arguments, **options)).run_round(1, 0)
    return SimpleNamespace(
        means=measurement.means,
        statistic=measurement.values,
        jackknife=compute_jackknife(measurement.influence).variance,
        second_order=measurement.second_order and measurement.second_order.term,
    )
