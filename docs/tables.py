"""Writes a measured table into the page of the manual that shows it.

The page marks the position with two comments: `<!-- table: NAME -->` and `<!-- end of table -->`.
"""

import re
from pathlib import Path

DOCS = Path(__file__).parent
# These columns are printed to the terminal only.
UNPUBLISHED_COLUMNS = {"Target", "Limit", "Met"}


def publish_table(name: str, text: str) -> None:
    start, end = f"<!-- table: {name} -->\n", "<!-- end of table -->"
    pattern = re.compile(f"{re.escape(start)}.*?{end}", re.DOTALL)
    pages = [page for page in DOCS.glob("*.md") if pattern.search(page.read_text("utf-8"))]
    if len(pages) != 1:
        raise LookupError(f"one page in docs must mark the table {name}, but {len(pages)} do")
    table_text = re.sub(
        r"(?:^\|.*\|\n)+", _drop_unpublished_columns, text.strip() + "\n", flags=re.MULTILINE
    )
    page_text = pattern.sub(lambda _: f"{start}\n{table_text}\n{end}", pages[0].read_text("utf-8"))
    pages[0].write_text(page_text, encoding="utf-8")


def _drop_unpublished_columns(table: re.Match[str]) -> str:
    rows = [line[1:-1].split("|") for line in table[0].splitlines()]
    column_indices = [
        index for index, title in enumerate(rows[0]) if title.strip() not in UNPUBLISHED_COLUMNS
    ]
    return "".join(f"|{'|'.join(row[index] for index in column_indices)}|\n" for row in rows)
