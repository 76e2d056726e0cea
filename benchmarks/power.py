"""Power against time, beside Compress Then Test from the goodpoints package.

Both get the same data sets, one core, the true median distance as bandwidth, and 39 permutations
at the 5% level. Each point is one setting of a test's budget.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from goodpoints.ctt import ctt
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from numpy.typing import NDArray
from scipy.stats import chi2
from threadpoolctl import threadpool_limits

import icudo_rs as ic

Floats = NDArray[np.float64]
Test = Callable[[Floats, Floats, int], bool]

HEADER = "| Rows each | Change | Test | Effort | Time | Power |\n|--:|---|---|---|--:|--:|"
FIGURE_PATH = Path(__file__).parent.parent / "docs" / "results" / "power.png"
COLUMNS, PERMUTATIONS = 10, 39
BANDWIDTH = math.sqrt(2 * chi2.median(COLUMNS))
OURS, RIVAL = "icudo-rs", "Compress Then Test"
# For each size: the data sets, our evaluations for each row, and the rival's compression levels.
SETTINGS = {
    4**7: (30, (16, 32, 128), (0, 1, 2)),
    4**9: (12, (16, 32, 128), (0, 1)),
}
# The shift of one column, and the growth of all, in standard deviations.
CHANGES = {4**7: {"shift": 0.08, "scale": 0.036}, 4**9: {"shift": 0.04, "scale": 0.018}}


@dataclass(frozen=True)
class Point:
    rows: int
    change: str
    test: str
    setting: str
    seconds: float
    power: float
    trials: int

    def __str__(self) -> str:
        return (
            f"| {self.rows:,} | {self.change} | {self.test} | {self.setting} "
            f"| {self.seconds * 1e3:,.0f} ms | {round(self.power * self.trials)}/{self.trials} |"
        )


def _run_our_test(per_row: int, x: Floats, y: Floats, seed: int) -> bool:
    result = ic.stats.two_sample_test(
        x,
        y,
        bandwidth=BANDWIDTH,
        n_resamples=PERMUTATIONS,
        max_evaluations=per_row * (len(x) + len(y)),
        rng=seed,
        workers=1,
        progress=False,
    )
    return result.pvalue <= 0.05


def _run_rival_test(level: int, x: Floats, y: Floats, seed: int) -> bool:
    width = math.sqrt(2) * BANDWIDTH
    return bool(
        ctt(x, y, level, PERMUTATIONS, lam=width, null_seed=seed, statistic_seed=seed).rejects
    )


def _measure_panel(rows: int, change: str) -> list[Point]:
    trials, evaluations_per_row, levels = SETTINGS[rows]
    tests: dict[tuple[str, str], Test] = {
        **{(OURS, f"{k} values a row"): partial(_run_our_test, k) for k in evaluations_per_row},
        **{(RIVAL, f"g = {g}"): partial(_run_rival_test, g) for g in levels},
    }
    size, rng = CHANGES[rows][change], np.random.default_rng(rows)
    records = np.empty((len(tests), 2, trials))
    for trial in range(trials):
        x, y = rng.normal(size=(2, rows, COLUMNS))
        if change == "shift":
            y[:, 0] += size
        else:
            y *= 1 + size
        for record, test in zip(records, tests.values(), strict=True):
            start = time.process_time()
            record[:, trial] = test(x, y, trial), time.process_time() - start
    return [
        Point(rows, change, *key, float(np.median(seconds)), rejected.mean(), trials)
        for key, (rejected, seconds) in zip(tests, records, strict=True)
    ]


def _format_speedup(points: list[Point]) -> str:
    """Format the rival's minimum time for power 0.9 (or its best) over ours for equal power."""
    ours, rivals = ([p for p in points if p.test == test] for test in (OURS, RIVAL))
    goal = min(0.9, max(p.power for p in rivals))
    rival = min((p for p in rivals if p.power >= goal), key=lambda p: p.seconds)
    seconds = min((p.seconds for p in ours if p.power >= rival.power), default=math.inf)
    speedup = f"our lead | at the power of {rival.setting} | **{rival.seconds / seconds:.1f}×**"
    return f"| {rival.rows:,} | {rival.change} | {speedup} | |"


def _plot_panels(panels: list[list[Point]]) -> None:
    figure = Figure((9, 6.5), layout="constrained")
    for axes, points in zip(figure.subplots(2, 2, sharey=True).flat, panels, strict=True):
        for test, marker in [(OURS, "o"), (RIVAL, "s")]:
            seconds, power = np.array([(p.seconds, p.power) for p in points if p.test == test]).T
            errors = np.sqrt(power * (1 - power) / points[0].trials)
            axes.errorbar(seconds, power, errors, marker=marker, capsize=3, label=test)
        axes.axhline(0.05, color="grey", linestyle=":", label="5% level")
        axes.set(xscale="log", ylim=(0, 1.03), xlabel="seconds on one core", ylabel="power")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
        rows, change = points[0].rows, points[0].change
        axes.set_title(f"{rows:,} rows each, {change} {CHANGES[rows][change]}")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(FIGURE_PATH, dpi=110)


def run() -> Iterator[Point | str]:
    panels = []
    with threadpool_limits(1):
        for rows in SETTINGS:
            for change in ("shift", "scale"):
                panels.append(_measure_panel(rows, change))
                yield from panels[-1]
                yield _format_speedup(panels[-1])
    _plot_panels(panels)
