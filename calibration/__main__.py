"""Runs the parts named on the command line, or all, and writes their tables for the docs.

A part yields lines of Markdown, and then raises SystemExit if it missed a target.
"""

import importlib
import sys

from docs.tables import publish_table

PARTS = (
    "ustat",
    "evaluations",
    "search",
    "rare_rows",
    "budgets",
    "tuning",
    "blocks",
    "hypothesis_tests",
    "dependent_tests",
    "intervals",
    "population",
    "landmarks",
    "row_options",
    "quantiles",
    "dask_samples",
    "matrices",
)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(PARTS):
        sys.exit(f"no part {', '.join(unknown)}; choose from {', '.join(PARTS)}")
    failures = []
    for name in names or PARTS:
        print(f"\n{name}\n", flush=True)
        lines = []
        try:
            for line in importlib.import_module(f"calibration.{name}").run():
                print(line, flush=True)
                lines.append(line)
        except SystemExit as failure:
            failures.append(f"{name}: {failure}")
        publish_table(f"calibration-{name}", "\n".join(lines))
    if failures:
        sys.exit("\n".join(failures))


if __name__ == "__main__":
    main(sys.argv[1:])
