"""The random search of `search`, under limits on the evaluations."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .parallel import map_in_parallel
from .problems import FAMILIES, draw_problem
from .search import MAX_DISTANCE, Finding, select_eligible, solve_problem

FIRST_SEED, PROBLEM_COUNT = 20_000, 1000
GOALS = ({"rtol": 0.3}, {"rtol": 0.1}, {"rtol": 0.03}, {"efficiency": 0.5})
MIN_COVERAGE = 0.92
# The ranges of log₂(max_evaluations) that select a stratified sample, and a net.
STRATIFIED, NET = (8, 13), (15.01, 19)


def run_trial(seed: int, log2_limits: tuple[float, float] = STRATIFIED) -> Finding:
    """Solve a random problem with log₂(max_evaluations) in `log2_limits`.

    One problem in five has an uninformative `by`.
    """
    problem, rng = draw_problem(seed, 20_000), np.random.default_rng([seed, 1])
    limit = int(2 ** rng.uniform(*log2_limits))
    options = {"max_evaluations": limit, **GOALS[rng.integers(len(GOALS))]}
    if log2_limits == NET and rng.random() < 0.5:
        # A goal that cannot be met makes the run reach its limit.
        options = {"max_evaluations": limit, "atol": 0}
    if rng.random() < 0.2:
        by = tuple(rng.normal(size=len(x)) for x in problem.samples)
        options["by"] = by if len(by) > 1 else by[0]
    return solve_problem(seed, problem._replace(options=options))


def generate_table(failures: list[str]) -> Iterator[str]:
    yield (
        "| Family | Problems | No spike met | Converged | Covers | Worst distance "
        "| Stopped at the limit | Covers |\n|---|--:|--:|--:|--:|--:|--:|--:|"
    )
    seeds = range(FIRST_SEED, FIRST_SEED + PROBLEM_COUNT)
    for log2_limits, label in (STRATIFIED, ""), (NET, ", net"):
        findings = list(map_in_parallel(partial(run_trial, log2_limits=log2_limits), seeds))
        for kind in FAMILIES:
            yield _format_row(
                kind + label, [finding for finding in findings if finding.kind == kind], failures
            )


def _format_row(name: str, findings: list[Finding], failures: list[str]) -> str:
    eligible, stopped = (
        select_eligible(findings),
        [f for f in findings if not (f.converged or f.spikes_unsampled)],
    )
    covers, worst = np.mean([f.covers for f in eligible]), max(f.distance for f in eligible)
    failures += [f"{name}: coverage"] * bool(covers < MIN_COVERAGE)
    failures += [f"{name}: distance"] * (worst > MAX_DISTANCE)
    return (
        f"| {name} | {len(findings)} | {sum(f.spikes_unsampled for f in findings)} "
        f"| {len(eligible)} | {covers:.1%} | {worst:.1f} "
        f"| {len(stopped)} | {np.mean([f.covers for f in stopped]):.1%} |"
    )
