"""One of each object that users may have pickled.

`python -m tests.released.stored DIRECTORY` writes them, with their attributes and results. Run
it when a release changes a stored format. The directories of earlier releases never change.
"""

import contextlib
import copy
import json
import pickle
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import icudo_rs as ic

X = np.sin(np.arange(3000.0)) * 3 + np.arange(3000) % 7
Y = np.cos(np.arange(3000.0) ** 2) + X
POINTS = np.column_stack([X, Y])


# Stored pickles refer to these three functions by name.
def gap(a, b):
    return abs(a - b)


def gap_and_product(a, b):
    return np.column_stack([abs(a - b), a * b])


def scaled_gap(scale, a, b):
    return scale * abs(a - b)


def evaluate_tuples(tuples):
    """Return one kernel value per pair, or two per triple."""
    a, b, *c = np.exp(X[tuples.T] / 2)
    return gap_and_product(a - b, *c) if c else gap(a, b)


def build_study(told_count, pending_count, *samples, **options):
    study = ic.Study(*samples, **options, rng=0)
    if told_count:
        study.tell(evaluate_tuples(study.ask(told_count)))
    if pending_count:
        study.ask(pending_count)
    return study


def build_studies():
    pairs = {"order": 2, "symmetric": True}
    return {
        "study, new": build_study(0, 0, X[:20], **pairs),
        "study, told": build_study(300, 0, np.exp(X[:70] / 2), **pairs),
        "study, waiting": build_study(40, 25, list("abcdefg") * 10, **pairs, by=POINTS[:70]),
        "study, several samples and values": build_study(60, 5, X[:8], X[:5], order=(2, 1)),
        "study, finished": build_study(1000, 0, X[:12], **pairs),
    }


def extract_study_facts(study):
    """Return the current estimate, the pending tuples and the final exact value.

    The order of later tuples may change with a release, so it is not recorded.
    """
    study, values = copy.deepcopy(study), []
    with contextlib.suppress(ValueError):
        values += [study.estimate().statistic, study.estimate().evaluations]
    # Only tuples that were pending can exceed the requested count.
    tuples = study.ask(1)
    values.append(tuples if len(tuples) > 1 else None)
    while len(tuples):
        study.tell(evaluate_tuples(tuples))
        tuples = study.ask(10**4)
    return [*values, study.estimate().statistic, study.estimate().evaluations]


def build_objects():
    from tests.released import stored as named  # Functions of `__main__` would not load.

    kernels, designs, stats = ic.kernels, ic.designs, ic.stats
    with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
        stopped = ic.ustat(gap, X, max_evaluations=500, rng=0)
    sampled = ic.ustat(gap, X, rng=0)
    with_influence, labels = {"influence": True}, [f"day {row // 9}" for row in range(90)]
    clustered = stats.gini_mean_difference(
        X[:90], weights=abs(Y[:90]), clusters=labels, **with_influence
    )
    return {
        "estimate, exact": stats.kendall_tau(X, Y),
        "estimate, sampled": sampled,
        "estimate, several values": ic.ustat(gap_and_product, X, rng=0),
        "estimate, not converged": stopped,
        "estimate, with parameters": stats.hsic(X[:200], Y[:200]),
        "estimate, with influence": stats.roc_auc(Y[:90] > 3, X[:90], influence=True),
        "estimate, clustered": clustered,
        "estimate, serial": ic.ustat(
            gap, X[:600], serial=True, design="net", **with_influence, rng=0
        ),
        "estimate, with counts": stats.energy_distance(
            X[:30], Y[:40], counts=(np.arange(30) % 3, None), **with_influence
        ),
        "estimate, joint": ic.joint(clustered, clustered.combine(np.log), paired=True),
        "estimate, slope": stats.theil_sen(X[:60], Y[:60], influence=True),
        "estimate, with omitted rows": stats.mean_distance(
            np.append(X[:40], np.nan), scale="standard", nan_policy="omit", influence=True
        ),
        "estimate, noncentral": stats.mmd_squared(X[:40], Y[:40], serial=True),
        "estimate, nonlinear": stats.kendall_tau(X[:20], Y[:20]).combine(np.sin),
        "estimate, matrix": stats.correlation_matrix(POINTS[:60]),
        "estimate, quantiles": ic.uquantile(gap, X, q=[0.2, 0.7], efficiency=0.9, rng=0),
        "test, of an estimate": sampled.test(3),
        "interval": sampled.confidence_interval(),
        "history": sampled.history,
        "warning": ic.ConvergenceWarning("stopped"),
        "test, permutation": stats.two_sample_test(X[:50], Y[:60], n_resamples=19, rng=0),
        "test, symmetry": stats.symmetry_test(X[:50]),
        "tuples": ic.draw(X[:40], Y[:40], order=(2, 1), m=27, rng=0),
        "sample": ic.Sample(X[:30], Y[:30]),
        "sample, with by": ic.Sample(X[:30], Y[:30], by=X[:30]),
        "design, BIBD": designs.BIBD(),
        "design, Blocks": designs.Blocks(size=10),
        "design, Cyclic": designs.Cyclic(),
        "design, ICUDO": designs.ICUDO(),
        "design, ICUDO with levels": designs.ICUDO(5, 1, debias=False, scale="rank"),
        "design, ICUDO with labels": designs.ICUDO(partition=np.arange(30) % 3),
        "design, Net": designs.Net(stretch=0.5, scale="standard"),
        "design, Random": designs.Random(replace=False),
        "kernel, auc": kernels.auc(),
        "kernel, cluster_scatter": kernels.cluster_scatter("cityblock"),
        "kernel, distance": kernels.distance("sqeuclidean"),
        "kernel, gini": kernels.gini(),
        "kernel, hinge": kernels.ranking_loss(),
        "kernel, kendall": kernels.kendall(),
        "kernel, lehmann": kernels.lehmann(),
        "kernel, logistic": kernels.ranking_loss("logistic"),
        "kernel, monotonicity": kernels.monotonicity(3, 2.5, 4),
        "kernel, product": kernels.product(3),
        "kernel, symmetry": kernels.symmetry(),
        "kernel, variance": kernels.variance(),
        "kernel, vectorised": ic.Kernel(named.gap_and_product, 2, symmetric=True, cost=3e-7),
        "kernel, per tuple": ic.Kernel(partial(named.scaled_gap, 2), (1, 1), vectorized=False),
        "kernel, own dtype": ic.Kernel(np.maximum, 2, dtype=None),
        "kernel, compiled": ic.Kernel.compiled(named.gap, 2, symmetric=True),
        **build_studies(),
    }


def extract_facts(value):
    """Return an object's attributes and results. None depends on newly drawn random numbers."""
    if isinstance(value, ic.Estimate):
        names = "statistic design_error sampling_error standard_error efficiency evaluations"
        values = [getattr(value, name) for name in f"{names} design converged degenerate".split()]
        intervals = [value.confidence_interval(target=t) for t in ("population", "complete")]
        if value.rows is not None:  # Version 1 has none of these.
            covariance = value.covariance if np.ndim(value.statistic) < 2 else None
            values += [value.name, value.rows, value.influence, covariance]
        if value.influence is not None:
            values.append(ic.joint(value, value, paired=True).combine(np.sum).standard_error)
        return [*values, *intervals, extract_facts(value.history), *value.parameters.values()]
    if isinstance(value, ic.stats.HypothesisResult):
        names = "statistic pvalue null_distribution thinned method evaluations"
        return [*(getattr(value, name) for name in names.split()), *value.parameters.values()]
    if isinstance(value, ic.Study):
        return extract_study_facts(value)
    if isinstance(value, ic.Tuples):
        return [len(value), value.indices, value.weights]
    if isinstance(value, ic.Sample):
        return [value.by, ic.complete(ic.kernels.kendall(), value)]
    if isinstance(value, ic.Kernel):
        samples = [X[:30], Y[:20]][: np.size(value.order)]
        if any(name in repr(value) for name in ("kendall", "monotonicity", "distance")):
            samples = [POINTS[:30]]
        if "cluster" in repr(value):
            samples = [ic.Sample(POINTS[:30], np.arange(30) % 3)]
        result = ic.ustat(value, *samples, efficiency=1)
        attributes = [repr(value), value.order, value.symmetric, value.vectorized, value.cost]
        return [*attributes, result.statistic, result.sampling_error, result.design]
    if isinstance(value, Warning):
        return value.args
    if hasattr(value, "low"):
        return [value.low, value.high]
    if isinstance(value, tuple):
        return [[r.evaluations, r.statistic, r.design_error, r.sampling_error] for r in value]
    return [repr(value), ic.draw(X[:30], order=2, m=150, design=value).indices.shape[1]]


def to_json(value):
    return json.dumps(value, default=lambda array: array.tolist())


if __name__ == "__main__":
    directory = Path(sys.argv[1])
    directory.mkdir()
    lines = []
    for name, value in build_objects().items():
        name = name.replace(",", "").replace(" ", "-").lower()
        (directory / f"{name}.pickle").write_bytes(pickle.dumps(value))
        lines.append(f' "{name}": {to_json(extract_facts(value))}')
    (directory / "facts.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
