"""Our value for each entry of the paper's tables, beside the printed one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import icudo_rs as ic
from icudo_rs.designs import BIBD, ICUDO, Blocks, Random

from . import cases
from .measure import (
    MonteCarloValue,
    compute_sampling_variance,
    measure_efficiency,
    measure_squared_error,
)

EFFICIENCY, SQUARED_ERROR = "efficiency (%)", "mean squared error"

BudgetFunction = Callable[[int], MonteCarloValue]


@dataclass(frozen=True)
class Series:
    label: str
    ours: list[MonteCarloValue]
    # As printed; "–" where the paper has no entry.
    printed: list[str]


@dataclass(frozen=True)
class Table:
    title: str
    quantity: str
    budgets: Sequence[int]
    series: list[Series]
    note: str = ""

    def to_markdown(self) -> str:
        header, columns = ["m"], [[f"{m:,}" for m in self.budgets]]
        for series in self.series:
            header.append(series.label)
            columns.append(list(map(format_value, series.ours)))
            if series.printed:
                header.append("*paper*")
                columns.append([f"*{entry}*" for entry in series.printed])
        lines = [header, ["--:"] * len(header), *zip(*columns, strict=True)]
        body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return f"**{self.title}**: {self.quantity}. {self.note}".strip() + f"\n\n{body}\n"


def format_value(measured: MonteCarloValue) -> str:
    """Format `measured`, rounded to the second digit of its error."""
    value, error = measured
    if error == 0:
        return f"{value:.3g}"
    if value < 1e-3:
        power = math.floor(math.log10(value))
        return f"({format_value(MonteCarloValue(value / 10**power, error / 10**power))})e{power}"
    decimals = max(0, -math.floor(math.log10(error / 3)))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def _build_table(
    title: str,
    quantity: str,
    case: cases.Case,
    budgets: Sequence[int],
    *rows: tuple[str, BudgetFunction, str],
    note: str = "",
) -> Table:
    """Build a table. Each of `rows` is a label, a function of m, and the paper's values."""
    series = [
        Series(label, [*map(measure, budgets)], printed.split()) for label, measure, printed in rows
    ]
    variance = format_value(compute_sampling_variance(case))
    note = f"The complete statistic's variance is {variance}{note}."
    return Table(title, quantity, budgets, series, note)


def build_table_1() -> list[Table]:
    def bind_design(design: object) -> BudgetFunction:
        return partial(measure_efficiency, cases.SYMMETRY, design)

    table = _build_table(
        "Table 1, symmetry",
        EFFICIENCY,
        cases.SYMMETRY,
        [1000, 12_167, 57_000, 166_167, 392_000, 1_617_000],
        ("Random", bind_design(Random()), "21.62 74.97 97.40 100 100 100"),
        ("BIBD", bind_design(BIBD()), "2.706 9.155 21.81 100 100 100"),
        ("Blocks", bind_design(Blocks()), "– 55.60 76.70 84.22 90.71 95.64"),
        ("ICUDO", bind_design(ICUDO()), "36.31 100 100 100 100 100"),
    )
    return [table]


def build_table_2() -> list[Table]:
    printed = {
        0.5: [
            "0.133 0.290 1.291 2.936 12.58 21.05",
            "0.171 0.464 2.448 4.527 21.89 33.26",
            "0.218 0.579 6.096 16.62 71.78 99.94",
        ],
        2: [
            "1.110 2.485 10.31 20.13 50.78 67.51",
            "9.908 26.84 75.12 91.87 100.0 100.0",
            "2.323 8.455 51.71 76.80 98.53 99.64",
        ],
    }
    designs = {"Random": Random(), "Strength 2": ICUDO(strength=2), "Strength 3": ICUDO(strength=3)}
    return [
        _build_table(
            f"Table 2, product, μ = {mean}",
            EFFICIENCY,
            case,
            [50, 100, 500, 1000, 5000, 10_000],
            *(
                (label, partial(measure_efficiency, case, design), values)
                for (label, design), values in zip(designs.items(), printed[mean], strict=True)
            ),
        )
        for mean, case in cases.PRODUCTS.items()
    ]


def build_ranking_tables() -> list[Table]:
    return [
        _build_table(
            f"Ranking, {loss} loss",
            EFFICIENCY,
            case,
            [levels**2 for levels in (10, 20, 32, 50, 64, 100, 200, 400)],
            ("Random", partial(measure_efficiency, case, Random()), ""),
            ("ICUDO", partial(measure_efficiency, case, ICUDO()), ""),
        )
        for loss, case in cases.RANKINGS.items()
    ]


def build_table_3() -> list[Table]:
    def bind_design(design: object) -> BudgetFunction:
        # A repeated row lifts each of the kernel's two terms from 1/3 to 1/2, one time in n.
        bias = 0 if getattr(design, "debias", True) else 1 / (3 * cases.LEHMANN.rows)
        return partial(measure_efficiency, cases.LEHMANN, design, bias=bias)

    table = _build_table(
        "Table 3, Lehmann",
        EFFICIENCY,
        cases.LEHMANN,
        [1000, 5000, 10_000, 20_000, 30_000, 50_000, 70_000, 100_000],
        ("Random", bind_design(Random()), "0.179 0.701 1.50 2.93 4.19 7.84 10.9 13.1"),
        (
            "Debiased, strength 3",
            bind_design(ICUDO(None, 3)),
            "0.836 10.9 15.6 35.9 44.9 56.9 75.1 94.1",
        ),
        (
            "Plain, strength 3",
            bind_design(ICUDO(None, 3, False)),
            "0.861 9.50 12.9 25.2 28.3 29.8 36.3 39.0",
        ),
        (
            "Plain, strength 4",
            bind_design(ICUDO(None, 4, False)),
            "0.450 4.96 6.78 10.6 10.7 11.9 14.5 15.6",
        ),
    )
    return [table]


def _build_bivariate_table(
    title: str, case: cases.Case, complete: str, random: str, icudo: str
) -> list[Table]:
    def measure_kmeans_error(m: int) -> MonteCarloValue:
        # The clusters are fitted once for each data set, not once for each draw.
        def build_design(samples: cases.Samples) -> ICUDO:
            return ICUDO(partition=ic.partition(samples[0], math.isqrt(m), method="kmeans"))

        return measure_squared_error(case, build_design, m)

    table = _build_table(
        title,
        SQUARED_ERROR,
        case,
        [levels**2 for levels in range(10, 101, 10)],
        ("Random", partial(measure_squared_error, case, Random()), random),
        ("ICUDO, k-means", measure_kmeans_error, icudo),
        ("ICUDO, tree", partial(measure_squared_error, case, ICUDO()), ""),
        note=f" (*paper: {complete}*)",
    )
    return [table]


build_table_4 = partial(
    _build_bivariate_table,
    "Table 4, Kendall",
    cases.KENDALL,
    "8.97e-5",
    ".765 .191 .0903 .0515 .0260 .0195 .0167 .0137 .0098 .0089",
    ".075 .0096 .0032 .0015 .00063 .00035 .00023 .00014 .00011 .00009",
)
build_table_5 = partial(
    _build_bivariate_table,
    "Table 5, monotonicity",
    cases.MONOTONICITY,
    "2.572",
    "302.7 69.01 38.01 17.45 12.86 8.613 7.438 6.273 4.886 4.327",
    "33.18 15.73 8.848 4.252 3.524 3.168 2.732 2.662 2.630 2.602",
)
build_table_6 = partial(
    _build_bivariate_table,
    "Table 6, cluster scatter",
    cases.CLUSTERS,
    "1.043e-4",
    ".216 .0625 .0346 .0171 .0064 .0047 .0038 .0021 .0017 .0010",
    ".011 .0064 .0038 .0019 .00056 .00051 .00038 .00027 .00013 .00012",
)
