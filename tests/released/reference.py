"""Seeded calls of every public function, which between them reach every method.

`python -m tests.released.reference` records their outputs in reference.json. With `--check` it
compares them to rounding instead, as the test does. With `--exact` it compares them bit for bit,
which holds only on the machine that recorded them.
"""

import argparse
import json
import sys
import warnings
from functools import partial
from pathlib import Path

import dask
import dask.array
import numpy as np

import icudo_rs as ic
from icudo_rs import _core, stats
from tests import public_calls

REFERENCE_PATH = Path(__file__).with_name("reference.json")
# The planner's costs and the tiles' rounding depend on the level. Every processor runs this one.
SIMD_LEVEL = "scalar"
RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE = 1e-7, 1e-12
RECORDED_ATTRIBUTES = (
    *("statistic", "design_error", "sampling_error", "evaluations", "design", "converged"),
    *("degenerate", "influence", "pvalue", "method", "null_distribution"),
    *("indices", "weights", "levels", "strength"),
)
MAX_RECORDED_ENTRIES = 12

# Unlike `default_rng`, this stream is frozen across NumPy's releases.
_random = np.random.RandomState(0)
X, NOISE = _random.normal(size=(2, 20_000))
Y = X + NOISE
POINTS, OTHER_POINTS = _random.normal(size=(2, 4000, 2))
OTHER_POINTS += 0.2
FLAGS = _random.uniform(size=len(X)) < 0.7
ROW_OPTIONS = {
    "weights": _random.uniform(0.5, 2, len(X)),
    "counts": _random.randint(1, 4, len(X)),
    "clusters": np.arange(len(X)) // 5,
    "serial": True,
    "influence": True,
}
SEEDED = {"rng": 0, "workers": 1}
compute_distance = public_calls.compute_distance


def call_on_columns(name):
    columns = public_calls.generate_columns()
    return public_calls.CALLS[name](
        *(columns[column] for column in public_calls.get_column_names(name))
    )


def call_with_row_option(option, function, *arrays, **options):
    """Run `function` on `arrays`, with as many entries of the row option as they have rows."""
    value = ROW_OPTIONS[option]
    options[option] = value[: len(arrays[0])] if np.ndim(value) else value
    return function(*arrays, **options, **SEEDED)


def call_on_dask(function, *arrays):
    with dask.config.set({"icudo.block-size": 24_000, "scheduler": "synchronous"}):
        return function(*(dask.array.from_array(array, chunks=2000) for array in arrays), **SEEDED)


def run_study():
    study = ic.Study(X[:500], order=2, symmetric=True, rng=0)
    for count in (100, 200):
        study.tell(compute_distance(*X[study.ask(count)].T))
    return study.estimate()


def join_estimates(function, paired):
    estimates = [stats.roc_auc(FLAGS[:300], x[:300], influence=True) for x in (X, Y)]
    return function(*estimates, paired=paired)


def compute_kernel(name):
    kernel = getattr(ic.kernels, name)(*[0.0, 0.0] * (name == "monotonicity"))
    x, y = X[:30], Y[:30]
    samples = {
        **dict.fromkeys(["auc", "lehmann", "ranking_loss"], (x, y)),
        **dict.fromkeys(["kendall", "monotonicity"], (ic.Sample(x, y),)),
        "cluster_scatter": (ic.Sample(POINTS[:30], FLAGS[:30]),),
    }
    return ic.ustat(kernel, *samples.get(name, [x]), **SEEDED)


def list_cases():
    """Return a dict from each case's name to a call without arguments."""
    cases = {name: partial(call_on_columns, name) for name in public_calls.CALLS}
    cases |= {f"kernels.{name}": partial(compute_kernel, name) for name in ic.kernels.__all__}

    def add_case(name, function, *args, **options):
        cases[name] = partial(function, *args, **options, **SEEDED)

    add_case("net", ic.ustat, compute_distance, X)
    add_case("net, heavy tail", ic.ustat, compute_distance, np.exp(2 * X), rtol=0.02)
    add_case("net, order 3", ic.ustat, ic.kernels.symmetry(), X, atol=1e-3)
    add_case("net, two samples", ic.ustat, compute_distance, X, Y, rtol=0.01)
    add_case("net, two values", ic.ustat, lambda a, b: np.c_[abs(a - b), a * b], Y, atol=0.01)
    add_case("stratified", ic.ustat, compute_distance, X, max_evaluations=2000)
    add_case("distinct values", ic.ustat, compute_distance, X.round())
    for name in ic.designs.__all__:
        design, x = getattr(ic.designs, name)(), X[:181]
        max_evaluations = 20_000 if name == "BIBD" else 8000
        add_case(
            f"designs.{name}",
            ic.ustat,
            compute_distance,
            x,
            design=design,
            max_evaluations=max_evaluations,
        )
    add_case("quantile, net", ic.uquantile, compute_distance, X, q=0.3, rtol=0.01)
    add_case("quantile, stratified", ic.uquantile, compute_distance, X, max_evaluations=2000)
    add_case("theil_sen, large", stats.theil_sen, X[:3000], Y[:3000])
    add_case("hodges_lehmann, two samples", stats.hodges_lehmann, X[:500], Y[:400])
    add_case("blocks", stats.mmd_squared, POINTS, OTHER_POINTS, max_evaluations=200_000)
    add_case("landmarks", stats.mmd_squared, X[:3000], NOISE[:3000], max_evaluations=7 * 10**6)
    add_case("slices", stats.energy_distance, POINTS, OTHER_POINTS - 0.2, max_evaluations=3 * 10**7)
    add_case("matrix, dcor", stats.correlation_matrix, POINTS[:200], statistic="dcor")
    add_case("matrix, kendall", stats.correlation_matrix, POINTS[:200])
    survival = {"event": FLAGS[:300], "risk": -Y[:300], "ipcw": True, "tau": 2.0}
    add_case("concordance_index, ipcw", stats.concordance_index, np.exp(X[:300]), **survival)
    for name in ("mmd", "energy", "lehmann"):
        samples = X[:1500], NOISE[:1500]
        options = {"statistic": name, "n_resamples": 99, "max_evaluations": 500_000}
        add_case(f"two_sample_test, {name}", stats.two_sample_test, *samples, **options)
    for name in ("hsic", "dcov"):
        samples = X[:1500], NOISE[:1500]
        options = {"statistic": name, "n_resamples": 99, "max_evaluations": 500_000}
        add_case(f"independence_test, {name}", stats.independence_test, *samples, **options)
    add_case("symmetry_test, large", stats.symmetry_test, X[:3000])

    for option in ROW_OPTIONS:
        call = partial(partial, call_with_row_option, option)
        cases[f"{option}, sorting"] = call(stats.kendall_tau, X[:300], Y[:300])
        cases[f"{option}, tiles"] = call(stats.mean_distance, POINTS[:300])
        cases[f"{option}, enumeration"] = call(partial(ic.ustat, compute_distance), X[:200])
        cases[f"{option}, net"] = call(partial(ic.ustat, compute_distance), X[:4000], rtol=0.02)
        cases[f"{option}, quantile"] = call(stats.hodges_lehmann, X[:300])

    return cases | {
        "Study.estimate": run_study,
        "orthogonal_array": partial(ic.orthogonal_array, 3, 4, 2, rng=0),
        "compare": partial(join_estimates, ic.compare, paired=True),
        "compare, unpaired": partial(join_estimates, ic.compare, paired=False),
        "joint": partial(join_estimates, ic.joint, paired=True),
        "Estimate.combine": lambda: join_estimates(ic.joint, True).combine(np.prod),
        "Estimate.test": lambda: join_estimates(ic.compare, True).test(0.0),
        "dask, sorting": partial(call_on_dask, stats.kendall_tau, X, Y),
        "dask, kernel": partial(
            call_on_dask, partial(ic.ustat, compute_distance, rtol=0.02), X[:8000]
        ),
    }


def serialize_output(value):
    """Return a dict of flat lists and scalars. A long array is reduced to random projections."""
    if isinstance(value, dict):
        fields = {str(key): field for key, field in value.items()}
    else:
        fields = {name: getattr(value, name, None) for name in RECORDED_ATTRIBUTES}
    if isinstance(value, ic.Estimate):
        fields["interval"] = value.confidence_interval()
    fields = {name: field for name, field in fields.items() if field is not None} or {
        "value": value
    }
    return {name: serialize_field(field) for name, field in fields.items()}


def serialize_field(value):
    if isinstance(value, str):
        return value
    entries = np.concatenate(value, axis=None) if isinstance(value, tuple) else np.ravel(value)
    if len(entries) > MAX_RECORDED_ENTRIES:
        entries = (np.random.RandomState(0).uniform(size=(3, len(entries))) * entries).sum(axis=1)
    return entries.item() if len(entries) == 1 else entries.tolist()


def run_case(call):
    previous_level = _core.simd_level()
    _core.choose_simd_level(SIMD_LEVEL)
    try:
        with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
            return serialize_output(call())
    finally:
        _core.choose_simd_level(previous_level)


def find_mismatches(actual, expected, exact=False):
    """Return, for each field that differs, its actual and its expected value."""

    def is_equal(a, b):
        if exact or not isinstance(a, float | list) or np.shape(a) != np.shape(b) or b is None:
            return repr(a) == repr(b)
        return np.allclose(a, b, RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE, equal_nan=True)

    pairs = {name: (actual.get(name), expected.get(name)) for name in actual | expected}
    return {name: pair for name, pair in pairs.items() if not is_equal(*pair)}


def load_reference():
    return json.loads(REFERENCE_PATH.read_text("utf-8"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="compare to rounding")
    parser.add_argument("--exact", action="store_true", help="compare bit for bit")
    arguments = parser.parse_args()
    outputs = {name: run_case(call) for name, call in list_cases().items()}
    if not (arguments.check or arguments.exact):
        lines = [f"{json.dumps(name)}: {json.dumps(output)}" for name, output in outputs.items()]
        REFERENCE_PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
        return 0
    reference, failure_count = load_reference(), 0
    for name in outputs | reference:
        actual, expected = outputs.get(name, {}), reference.get(name, {})
        if mismatches := find_mismatches(actual, expected, arguments.exact):
            failure_count += 1
            print(f"{name} (actual, expected): {mismatches}")
    print(f"{failure_count} of {len(outputs)} cases differ")
    return int(failure_count > 0)


if __name__ == "__main__":
    sys.exit(main())
