"""Coverage of the population interval, and the level of `test`, on problems drawn at random.

`python -m calibration.population FIRST COUNT` tries other seeds.
"""

import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .intervals import compute_margin
from .parallel import map_in_parallel
from .population_problems import FAMILIES, SCHEMES, Scenario

FIRST_SEED, PROBLEM_COUNT, BATCH_SIZE = 1_000_000, 24_000, 500
MIN_COVERAGE = dict.fromkeys(FAMILIES, 0.92) | {"Variance": 0.88}


class Record(NamedTuple):
    family: str
    statistic: str
    scheme: str
    distribution: str
    ties: str
    unit_count: int
    # −1 if the interval lies below the population value, 1 if above, and 0 if it covers.
    miss: int
    is_rejected: bool


def run_trial(seed: int) -> Record | None:
    """Return None if the statistic is undefined on the rows drawn."""
    family, rng = list(FAMILIES)[seed % len(FAMILIES)], np.random.default_rng(seed)
    estimate, case = FAMILIES[family][rng.integers(len(FAMILIES[family]))], Scenario(rng)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            result, expected = estimate(case)
        except ValueError:
            return None
        (low, high), pvalue = result.confidence_interval(), result.test(expected).pvalue
    miss = 0 if low <= expected <= high else 1 if low > expected else -1
    scenario = case.scheme, *case.margin, case.unit_count
    return Record(family, result.name, *scenario, miss, pvalue < 0.05)


def run_batch(seeds: range) -> list[Record | None]:
    return list(map(run_trial, seeds))


def compute_coverage(records: Sequence[Record]) -> float:
    return float(np.mean([record.miss == 0 for record in records]))


def run(first: int = FIRST_SEED, count: int = PROBLEM_COUNT) -> Iterator[str]:
    seeds = range(first, first + count)
    batches = [seeds[start : start + BATCH_SIZE] for start in range(0, count, BATCH_SIZE)]
    records = [
        record for batch in map_in_parallel(run_batch, batches) for record in batch if record
    ]
    failures = ["over 0.5% of the problems were rejected"] * (len(records) < 0.995 * count)
    yield "| Family | Problems | Covers | Independent | Clusters | Serial | `test` rejects |"
    yield "|---|--:|--:|--:|--:|--:|--:|"
    for family, target in MIN_COVERAGE.items():
        members = [record for record in records if record.family == family]
        groups = [members, *([e for e in members if e.scheme == name] for name in SCHEMES)]
        cells = [*map(compute_coverage, groups), np.mean([e.is_rejected for e in members])]
        yield f"| {family} | {len(members):,} | {' | '.join(f'{c:.1%}' for c in cells)} |"
        if any(
            compute_coverage(record) < target - compute_margin(target, len(record))
            for record in groups
        ):
            failures.append(f"coverage of {family}")
        if any(record.is_rejected != bool(record.miss) for record in members):
            failures.append(f"test and interval disagree for {family}")

    by_case = defaultdict(list)
    for record in records:
        by_case[record.statistic, record.distribution].append(record)
    yield "\n| Lowest coverage | Distribution | Problems | Covers |\n|---|---|--:|--:|"
    for key, members in sorted(by_case.items(), key=lambda item: compute_coverage(item[1]))[:8]:
        yield f"| {' | '.join(key)} | {len(members)} | {compute_coverage(members):.1%} |"
    if failures:
        raise SystemExit("; ".join(failures))


if __name__ == "__main__":
    for line in run(*map(int, sys.argv[1:])):
        print(line, flush=True)
