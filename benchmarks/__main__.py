"""Runs the benchmarks named on the command line, or all, and writes their tables for the docs."""

import importlib
import sys

from docs.tables import publish_table

from .harness import HEADER, describe_machine

PARTS = (
    "ustat",
    "curve",
    "scale",
    "small",
    "incomplete",
    "partitions",
    "sorting",
    "quantiles",
    "tiles",
    "matrices",
    "landmarks",
    "row_options",
    "power",
    "larger_than_memory",
)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(PARTS):
        sys.exit(f"no benchmark {', '.join(unknown)}; choose from {', '.join(PARTS)}")
    publish_table("machine", describe_machine())
    for name in names or PARTS:
        module = importlib.import_module(f"benchmarks.{name}")
        lines = [getattr(module, "HEADER", HEADER)]
        print(f"\n{name}\n\n{lines[0]}", flush=True)
        for row in module.run():
            print(row, flush=True)
            lines.append(str(row))
        publish_table(f"bench-{name}", "\n".join(lines))


if __name__ == "__main__":
    main(sys.argv[1:])
