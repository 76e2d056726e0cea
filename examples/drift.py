"""Would a test notice if every flight's hour were logged in the wrong time zone?"""

import warnings

import numpy as np
import pandas as pd

import icudo_rs as ic

from . import datasets

NUMERIC_COLUMNS = ["hour", "distance", "dep_delay", "arr_delay"]
TEXT_COLUMNS = ["origin", "dest"]


def count_rejections(
    flights: pd.DataFrame, hours: int, scale: str, trials: int = 20, rows: int = 500
) -> int:
    """Count the trials in which two random sets of flights differ at the 5% level."""
    rng, rejection_count = np.random.default_rng(0), 0
    for _ in range(trials):
        drawn = flights.take(rng.choice(len(flights), 2 * rows, replace=False))
        before, after = drawn[:rows], drawn[rows:]
        after = after.assign(hour=(after["hour"] + hours) % 24)
        rejection_count += (
            ic.stats.two_sample_test(before, after, scale=scale, rng=rng).pvalue <= 0.05
        )
    return rejection_count


def main() -> None:
    flights = datasets.load_flights()
    # Under the default, each call warns that distance holds nearly all the variance.
    warnings.filterwarnings("ignore", "column 'distance'")
    print("scale     columns           alarms in 20 trials: no shift, six hours")
    for scale, text in [
        ("none", []),
        ("standard", []),
        ("standard", TEXT_COLUMNS),
        ("rank", TEXT_COLUMNS),
    ]:
        counts = [
            count_rejections(flights[NUMERIC_COLUMNS + text], hours, scale) for hours in (0, 6)
        ]
        columns = "numbers and text" if text else "numbers"
        print(f"{scale:<10}{columns:<18}{counts[0]:>29}{counts[1]:>11}")


if __name__ == "__main__":
    main()
