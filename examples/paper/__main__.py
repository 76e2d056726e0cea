"""Write the paper's tables and plots to the manual: `python -m examples.paper [PART ...]`."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

from docs.tables import publish_table

from . import plots, tables

RESULTS = Path(__file__).parents[2] / "docs" / "results"
TABLES: dict[str, Callable[[], list[tables.Table]]] = {
    "table1": tables.build_table_1,
    "table2": tables.build_table_2,
    "ranking": tables.build_ranking_tables,
    "table3": tables.build_table_3,
    "table4": tables.build_table_4,
    "table5": tables.build_table_5,
    "table6": tables.build_table_6,
}


def main() -> None:
    known = list(TABLES)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(known)}; all by default")
    parts = parser.parse_args().parts or known
    if unknown := set(parts) - set(known):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {known}")
    RESULTS.mkdir(parents=True, exist_ok=True)
    start = time.perf_counter()
    for part in parts:
        part_tables = TABLES[part]()
        plots.save_figure(part_tables, RESULTS / f"paper-{part}.png")
        text = "\n".join(table.to_markdown() for table in part_tables)
        publish_table(f"paper-{part}", text)
        print(f"{text}\n[{time.perf_counter() - start:.0f} s so far]\n", flush=True)


if __name__ == "__main__":
    main()
