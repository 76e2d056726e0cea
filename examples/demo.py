"""The library on real data: every flight that left New York in 2013."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import icudo_rs as ic

from . import datasets

TUPLE_COUNT = 2**18
DRAWS = 30


def compute_log_distance(a: NDArray[np.float64], b: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.log1p(abs(a - b))


def time_call(call: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """Return the result of `call`, and its duration in milliseconds."""
    start = time.perf_counter()
    return call(*arguments, **options), 1e3 * (time.perf_counter() - start)


def compare_designs(name: str, kernel: Any, sample: Any, draws: int) -> None:
    exact = ic.ustat(kernel, sample, efficiency=1).statistic
    print(f"\n{name}: exactly {exact:.10g}")
    for design in ("icudo", "net", "random"):
        runs = [
            time_call(ic.incomplete, kernel, sample, m=TUPLE_COUNT, design=design, rng=seed)
            for seed in range(draws)
        ]
        values, times = np.array(runs).T
        error = np.sqrt(np.mean((values - exact) ** 2))
        print(f"  {design:8}{values[0]:12.7g}   error {error:.1e}   {np.median(times):5.1f} ms")


def cluster_by_day(flights: pd.DataFrame) -> None:
    print("Delays come by the day, so the flights of one day are not independent.")
    for label, clusters in [("as if independent", None), ("clustered by day", flights["date"])]:
        result = ic.stats.gini_mean_difference(flights["arr_delay"], clusters=clusters)
        print(f"  Gini mean difference {result:.2f} ± {result.standard_error:.3f}, {label}")


def compare_predictors(flights: pd.DataFrame) -> None:
    print("\nWhich foretells an arrival over 15 minutes late better? AUC, clustered by day:")
    late, results = flights["arr_delay"] > 15, {}
    for name, column in [("departure delay", "dep_delay"), ("scheduled time", "sched_dep_time")]:
        results[name] = ic.stats.roc_auc(
            late, flights[column], clusters=flights["date"], influence=True
        )
    results["difference"] = ic.compare(*results.values(), paired=True)
    for name, result in results.items():
        low, high = result.confidence_interval()
        print(f"  {name:16}{result:.4f}, 95% interval {low:.4f} to {high:.4f}")
    print()


def main(draws: int = DRAWS) -> None:
    flights = datasets.load_flights()
    departure, arrival = flights["dep_delay"].to_numpy(), flights["arr_delay"].to_numpy()
    print(f"{len(flights):,} flights make {len(flights) * (len(flights) - 1) // 2:,} pairs.\n")

    print("ic.ustat(lambda a, b: np.log1p(abs(a - b)), arrival_delay)")
    result, milliseconds = time_call(ic.ustat, compute_log_distance, arrival, rng=0)
    low, high = result.confidence_interval()
    print(f"{result}\n  95% interval    {low:.4f} to {high:.4f}, in {milliseconds:.0f} ms\n")

    cluster_by_day(flights)
    compare_predictors(flights)

    print(
        f"Designs of {TUPLE_COUNT:,} pairs. The error is the root mean square over {draws} draws."
    )
    delays = ic.Sample(departure, arrival)
    compare_designs("Kendall's tau-a of the two delays", ic.kernels.kendall(), delays, draws)
    compare_designs("Gini mean difference of the arrival delay", ic.kernels.gini(), arrival, draws)
    compare_designs("The Python kernel log1p(abs(a - b))", compute_log_distance, arrival, draws)


if __name__ == "__main__":
    main()
