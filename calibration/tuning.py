"""How close `tune` comes to the best levels and strength, found by trying them."""

from collections import Counter
from collections.abc import Collection, Generator, Iterator
from itertools import islice

import numpy as np

import icudo_rs as ic
from examples.paper.cases import ALL, PRODUCTS, Case
from examples.paper.measure import generate_data_sets, repeat_estimate
from icudo_rs.designs import ICUDO

BUDGETS = (100, 1000, 10_000)
TABLE_2_BUDGETS = (50, 100, 500, 1000, 5000, 10_000)
# The strength that the paper's Table 2 prints in bold, for each mean.
TABLE_2_WINNERS = {0.5: 3, 2: 2}
PILOTS = 10
TOLERANCE, MIN_FRACTION = 1.25, 0.9
# These measure a variance to about 20% and 6%.
SCREENING_DRAWS, DRAWS = 50, 600


def _count_tuned_designs(case: Case, m: int) -> Counter[ICUDO]:
    samples = generate_data_sets(case)[0]
    return Counter(
        ic.tune(case.kernel, *samples, m=m, rng=seed, progress=False) for seed in range(PILOTS)
    )


def _measure_variance(case: Case, design: ICUDO, m: int, draws: int) -> float:
    rng = np.random.default_rng([4, m, draws])
    return float(
        repeat_estimate(case, generate_data_sets(case)[0], design, m, draws, rng).var(ddof=1)
    )


def _generate_candidates(case: Case, m: int) -> Iterator[ICUDO]:
    """Yield, per strength, the three largest level counts that have an array within `m`.

    Also yield the two level counts just too large for the next strength, which have a high index.
    """

    def is_feasible(design: ICUDO) -> bool:
        try:
            ic.draw(*generate_data_sets(case)[0], order=case.orders, m=m, design=design, rng=0)
        except ValueError:
            return False
        return True

    for strength in range(1, sum(case.orders) + 1):
        max_levels, min_levels = (
            min(case.rows, int(m ** (1 / t) + 1e-9)) for t in (strength, strength + 1)
        )
        # At strength 1 a level more or less changes nothing.
        count = 1 if strength == 1 else 3
        yield from islice(
            filter(is_feasible, (ICUDO(n, strength) for n in range(max_levels, 1, -1))), count
        )
        if strength < sum(case.orders):
            yield from islice(
                filter(
                    is_feasible, (ICUDO(n, strength) for n in range(min_levels + 1, max_levels))
                ),
                2,
            )


def _measure_candidates(case: Case, m: int, chosen: Collection[ICUDO]) -> dict[ICUDO, float]:
    """Return the variances of `chosen` and of the candidates that pass a short screening run."""
    screening_variances = {
        design: _measure_variance(case, design, m, SCREENING_DRAWS)
        for design in _generate_candidates(case, m)
    }
    shortlist = [
        design
        for design in screening_variances
        if screening_variances[design] < 2.5 * min(screening_variances.values())
    ]
    return {d: _measure_variance(case, d, m, DRAWS) for d in dict.fromkeys([*shortlist, *chosen])}


def _format_design(design: ICUDO) -> str:
    return f"({design.levels}, {design.strength})"


def _format_counts(chosen: Counter[ICUDO]) -> str:
    return ", ".join(
        f"{_format_design(design)} × {count}" for design, count in chosen.most_common()
    )


def _compare_with_table_2() -> Generator[str, None, bool]:
    yield f"| μ | m | Paper's t | Variance, t = 2 over t = 3 | Choices (L, t) of {PILOTS} pilots |"
    yield "|--:|--:|--:|--:|---|"
    agreements = []
    for mean, case in PRODUCTS.items():
        for m in TABLE_2_BUDGETS:
            variance_2, variance_3 = (
                _measure_variance(case, ICUDO(strength=t), m, 2 * DRAWS) for t in (2, 3)
            )
            chosen, winner = _count_tuned_designs(case, m), TABLE_2_WINNERS[mean]
            is_decisive = max(variance_2, variance_3) > TOLERANCE * min(variance_2, variance_3)
            if is_decisive:
                agreements += [design.strength == winner for design in chosen.elements()]
            ratio = f"{variance_2 / variance_3:.2f}" + ("" if is_decisive else " (close)")
            yield f"| {mean} | {m:,} | {winner} | {ratio} | {_format_counts(chosen)} |"
    yield (
        f"\nWhere the two variances differ by more than {TOLERANCE} times, {sum(agreements)} of "
        f"{len(agreements)} pilots choose the strength that wins in Table 2.\n"
    )
    return all(agreements)


def _compare_with_best() -> Generator[str, None, bool]:
    yield f"| Example | m | Best (L, t) | Choices of {PILOTS} pilots | Worst variance / best |"
    yield "|---|--:|---|---|--:|"
    ratios = []
    for case in ALL:
        for m in BUDGETS:
            chosen = _count_tuned_designs(case, m)
            variances = _measure_candidates(case, m, chosen)
            best = min(variances, key=variances.__getitem__)
            case_ratios = [variances[design] / variances[best] for design in chosen.elements()]
            ratios += case_ratios
            designs = f"{_format_design(best)} | {_format_counts(chosen)}"
            yield f"| {case.name} | {m:,} | {designs} | {max(case_ratios):.2f} |"
    close_count = sum(ratio <= TOLERANCE for ratio in ratios)
    yield (
        f"\nOf {len(ratios)} choices, {close_count} ({close_count / len(ratios):.0%}) are within "
        f"{TOLERANCE} times the least variance. The target is {MIN_FRACTION:.0%}."
    )
    return close_count >= MIN_FRACTION * len(ratios)


def run() -> Iterator[str]:
    follows_the_paper = yield from _compare_with_table_2()
    near_the_best = yield from _compare_with_best()
    if not (follows_the_paper and near_the_best):
        raise SystemExit("tune missed a target")
