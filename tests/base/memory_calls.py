"""Calls made under a memory limit. `test_memory` runs these in child processes."""

import json
import re
import resource
import sys
import warnings
from collections import Counter
from contextlib import contextmanager, suppress
from functools import partial, partialmethod
from pathlib import Path
from types import BuiltinFunctionType

import numpy as np
import pytest

import icudo_rs as ic
from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from tests import public_calls

S, K = ic.stats, ic.kernels
TUPLES = _core.Sampler.tuples
# Per public call, how many calls to each core function run under a memory limit.
MAX_LIMITED_CALLS = 2

RNG = np.random.default_rng(0)
# At this size, four bytes per row exceed the core's memory reserve.
X, Y = RNG.normal(size=(2, 280_000))
FLAGS, GRADES = RNG.integers(0, 2, len(X)), RNG.integers(0, 3, len(X))
POINTS = RNG.normal(size=(140_000, 3))
WIDE = RNG.normal(size=(60, 6000))
WEIGHTS, COUNTS = RNG.uniform(0.5, 2, len(X)), RNG.integers(1, 4, len(X))
# Float labels are factorized by the core.
CLUSTERS = RNG.integers(0, len(X) // 2, len(X)) + 0.5


def read_status_bytes(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


@contextmanager
def limit_memory(size):
    """Limit the address space to `size` bytes above its current use."""
    before = resource.getrlimit(resource.RLIMIT_AS)
    used, filler = read_status_bytes("VmSize"), []
    try:
        # Free heap blocks would serve allocations regardless of the limit, so fill them first.
        resource.setrlimit(resource.RLIMIT_AS, (used, before[1]))
        with suppress(MemoryError):
            while True:
                filler.append(np.empty(2**14, np.uint8))
        resource.setrlimit(resource.RLIMIT_AS, (used + size, before[1]))
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def compute_distance(a, b):
    return abs(a - b)


def compute_many_values(a, b):
    return np.broadcast_to(abs(a - b)[:, None], (len(a), 20_000))


def _make_runtime(workers):
    return Runtime(workers, False)


def _make_design_calls(design):
    return {
        f"draw, {design}": lambda **k: ic.draw(X, order=2, m=140_000, design=design, rng=0, **k),
        f"incomplete, {design}": lambda **k: ic.incomplete(
            compute_distance, X, m=140_000, design=design, rng=0, **k
        ),
    }


FAMILIES = {
    "sorting": {
        "gini": lambda **k: S.gini_mean_difference(X, **k),
        "kendall": lambda **k: S.kendall_tau(X, Y.round(2), **k),
        "auc": lambda **k: S.roc_auc(FLAGS, X, **k),
        "vus": lambda **k: S.vus(X, Y, X, **k),
        "concordance": lambda **k: S.concordance_index(X, event=FLAGS, risk=Y, **k),
        "ranking": lambda **k: S.ranking_loss(X, GRADES, **k),
        "energy": lambda **k: S.energy_distance(X, Y, **k),
        "dcov": lambda **k: S.distance_correlation_squared(X, Y, **k),
        "tau matrix": lambda **k: S.correlation_matrix(np.c_[X, Y.round(3)], Y, **k),
        "dcor matrix": lambda **k: S.correlation_matrix(X, Y, statistic="dcor", **k),
    },
    "sorting by row": {
        "gini": lambda **k: S.gini_mean_difference(X, clusters=CLUSTERS, **k),
        "kendall": lambda **k: S.kendall_tau(X, Y.round(2), weights=WEIGHTS, **k),
        "auc": lambda **k: S.roc_auc(FLAGS, X, counts=COUNTS, **k),
        "vus": lambda **k: S.vus(X, Y[:9], X[:9], influence=True, **k),
        "variance": lambda **k: ic.ustat(K.variance(), X, weights=WEIGHTS, **k),
        "hinge": lambda **k: S.ranking_loss(X, FLAGS, loss="hinge", counts=COUNTS, **k),
        "harrell": lambda **k: S.concordance_index(X, event=FLAGS, risk=Y, counts=COUNTS, **k),
        "uno": lambda **k: S.concordance_index(X, event=FLAGS, risk=Y, ipcw=True, **k),
        "ranking": lambda **k: S.ranking_loss(X, GRADES, weights=WEIGHTS, **k),
        "energy": lambda **k: S.energy_distance(X, Y[:9], counts=(COUNTS, None), **k),
        "dcov": lambda **k: S.distance_covariance_squared(X, Y, influence=True, **k),
    },
    "quantiles": {
        "slopes": lambda **k: S.theil_sen(X[:140_000], Y[:140_000], counts=COUNTS[:140_000], **k),
        "differences": lambda **k: S.hodges_lehmann(X, Y[:9], weights=(WEIGHTS, None), **k),
        "window filter": lambda **k: ic.uquantile(K.variance(), X[:600], efficiency=1, **k),
    },
    "tiles": {
        "distance": lambda **k: S.mean_distance(WIDE, **k),
        "mmd": lambda **k: S.mmd_squared(WIDE[:30], WIDE[30:], **k),
        "hsic": lambda **k: S.hsic(WIDE, X[:60], **k),
        "ksd": lambda **k: S.ksd_squared(WIDE[:20], WIDE[20:40], **k),
        "very wide": lambda **k: S.mean_distance(WIDE.reshape(2, -1), **k),
        "weights": lambda **k: S.mean_distance(WIDE, weights=WEIGHTS[:60], influence=True, **k),
        "counts": lambda **k: S.hsic(WIDE, X[:60], counts=COUNTS[:60], **k),
        "repeated rows": lambda **k: S.mean_distance(POINTS[:50].repeat(3000, axis=0), **k),
    },
    "blocks": {
        "distance": lambda **k: S.mean_distance(POINTS, max_evaluations=10**6, rng=0, **k),
        "energy": lambda **k: S.energy_distance(
            POINTS[:70_000], POINTS[70_000:], max_evaluations=10**6, rng=0, **k
        ),
        "hsic": lambda **k: S.hsic(POINTS, X[:140_000], max_evaluations=10**6, rng=0, **k),
        "clusters": lambda **k: S.mean_distance(
            POINTS, clusters=CLUSTERS[:140_000], max_evaluations=10**6, rng=0, **k
        ),
    },
    "sampling": {
        "built-in": lambda **k: ic.ustat(K.symmetry(), X, rng=0, **k),
        "python": lambda **k: ic.ustat(compute_distance, X, rng=0, **k),
        "components": lambda **k: ic.variance_components(compute_distance, X, rng=0, **k),
        "weights": lambda **k: ic.ustat(compute_distance, X, weights=WEIGHTS, rng=0, **k),
        "influence": lambda **k: ic.ustat(
            compute_distance, X, counts=COUNTS, influence=True, rng=0, **k
        ),
    },
    "enumeration": {
        "long": lambda **k: ic.complete(compute_distance, X[:600], **k),
        "by row": lambda **k: ic.ustat(compute_distance, X[:2], Y[:140_000], rng=0, **k),
        "repeated rows": lambda **k: ic.ustat(compute_distance, GRADES.astype(float), rng=0, **k),
        "counts": lambda **k: ic.ustat(
            compute_distance, GRADES.astype(float), counts=COUNTS, rng=0, **k
        ),
        "many values": lambda **k: ic.complete(compute_many_values, X[:4], **k),
    },
    "designs": {
        name: call
        for design in ["net", "icudo", "random", "cyclic", "blocks", "bibd"]
        for name, call in _make_design_calls(design).items()
    },
    "partition": {
        method: lambda method=method, **k: ic.partition(POINTS, 4, method=method, **k)
        for method in ["tree", "pca", "kmeans"]
    }
    | {"sort": lambda **k: ic.partition(X, 4, **k)},
    "permutation tests": {
        "energy": lambda **k: S.two_sample_test(WIDE[:30], WIDE[30:], n_resamples=99, rng=0, **k),
        "lehmann": lambda **k: S.two_sample_test(
            X[:20_000], Y[:20_000], statistic="lehmann", n_resamples=99, rng=0, **k
        ),
        "independence": lambda **k: S.independence_test(WIDE, X[:60], n_resamples=99, rng=0, **k),
        "landmarks": lambda **k: S.independence_test(
            X[:20_000], Y[:20_000], n_resamples=9, max_evaluations=10**6, rng=0, **k
        ),
        "symmetry": lambda **k: S.symmetry_test(X[:600], rng=0, **k),
    },
    # The public calls reach these with few distinct rows, or only after much other work.
    "distinct rows": {
        "distinct": lambda **k: _core.distinct_rows(X[:, None], len(X), _make_runtime(**k)),
        "keys": lambda **k: _core.count_keys(X.view(np.uint64), _make_runtime(**k)),
        "some by key": lambda **k: _core.rows_by_key([POINTS], 139_000, _make_runtime(**k)),
        "all by key": lambda **k: _core.rows_by_key([POINTS], len(POINTS), _make_runtime(**k)),
        "collapsed": lambda **_: _core.collapsed_sampler([COUNTS.tolist()], [2], True).count,
    },
    "orthogonal_array": {
        "long": lambda **_: ic.orthogonal_array(256, 5, 2, rng=0),
        "many columns": lambda **_: ic.orthogonal_array(64, 4096, 1, index=3, rng=0),
    },
}


def extract_values(result):
    for field in ["pvalue", "statistic", "indices"]:
        result = getattr(result, field, result)
    return np.array(list(result.values()) if isinstance(result, dict) else result)


@contextmanager
def wrap_core_calls(wrapper):
    """Route core calls through `wrapper`. NumPy is exempt: it crashes without a ufunc buffer."""
    with pytest.MonkeyPatch.context() as patch:
        for name, function in vars(_core).items():
            if isinstance(function, BuiltinFunctionType):
                patch.setattr(_core, name, partial(wrapper, function))
        patch.setattr(_core.Sampler, "tuples", partialmethod(partial(wrapper, TUPLES)))
        yield


def sweep(call, growth=1.4):
    """Run `call` under growing limits, check its result, and return the MemoryError messages."""
    expected, messages, call_counts = extract_values(call(workers=2)), [], Counter()

    def retry_with_growing_limit(function, *arguments):
        call_counts[function] += 1
        size = 2**14
        while call_counts[function] <= MAX_LIMITED_CALLS:
            try:
                with limit_memory(size):
                    return function(*arguments)
            except MemoryError as error:
                messages.append(str(error))
            # A call without a limit restores the core's reserve.
            _core.least_array_rows([2, 2], 2)
            size = max(int(size * growth), 2**18)
        return function(*arguments)

    def call_with_tiny_limit(function, *arguments):
        with limit_memory(2**14):
            return function(*arguments)

    with wrap_core_calls(retry_with_growing_limit):
        np.testing.assert_array_equal(extract_values(call(workers=2)), expected)
    if messages:
        with wrap_core_calls(call_with_tiny_limit), pytest.raises(MemoryError):
            call(workers=2)
        np.testing.assert_array_equal(extract_values(call(workers=2)), expected)
    return messages


def sweep_family(name):
    warnings.simplefilter("ignore", ic.ConvergenceWarning)
    return [message for call in FAMILIES[name].values() for message in sweep(call)]


def sweep_new_threads():
    """Return the MemoryError messages from starting a thread pool for each worker count."""
    x = X[:5000]
    expected, messages = S.gini_mean_difference(x, workers=1).statistic, []
    for step in range(1, 40):
        try:
            with limit_memory(step * 600_000):
                result = S.gini_mean_difference(x, workers=2 + step % 6)
            assert result.statistic == expected
        except MemoryError as error:
            messages.append(str(error))
        assert S.gini_mean_difference(x, workers=1).statistic == expected
    return messages


def run_small_after_large():
    """Return a large call's MemoryError message, and check a small call under the same limit."""
    large, messages = np.arange(4e6), []
    expected = S.kendall_tau(X, Y, workers=2).statistic
    with limit_memory(40 * 2**20):
        try:
            S.kendall_tau(large, large, workers=2)
        except MemoryError as error:
            messages.append(str(error))
        assert S.kendall_tau(X, Y, workers=2).statistic == expected
    return messages


def measure_wide_peaks(rows, columns):
    """Return each call's peak added memory, in multiples of the size of one wide table."""
    small = public_calls.generate_columns()
    data = {name: values[:rows] for name, values in small.items()}
    data["points"], data["others"] = RNG.normal(size=(2, rows, columns))
    data["grade"] = np.arange(rows) % 2
    public_calls.CALLS["partition"] = lambda points, **k: [
        ic.partition(points, 2, method=method, scale=scale, **k)
        for method, scale in [("tree", "standard"), ("pca", "none"), ("kmeans", "none")]
    ]
    peaks = {}
    for name in public_calls.CALLS:
        if "points" in public_calls.get_column_names(name):
            public_calls.run_call(name, small, workers=2)
            Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
            before = read_status_bytes("VmRSS")
            public_calls.run_call(name, data, workers=2)
            peaks[name] = (read_status_bytes("VmHWM") - before) / data["points"].nbytes
    return peaks


if __name__ == "__main__":
    function, *arguments = json.loads(sys.argv[1])
    print(json.dumps(globals()[function](*arguments)))
