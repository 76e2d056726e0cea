"""Text and HTML formatting of results."""

from collections.abc import Sequence

import numpy as np

TableRows = Sequence[tuple[str, object]]


def format_value(value: object, digits: int = 6) -> str:
    """Format `value` for printing, with floats to `digits` significant digits."""
    if isinstance(value, np.ndarray):
        formatter = {"float_kind": lambda entry: format_value(entry, digits)}
        return np.array2string(value, 10**6, threshold=8, formatter=formatter)  # type: ignore[arg-type]
    if isinstance(value, tuple):
        return f"({', '.join(format_value(entry, digits) for entry in value)})"
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    # Control characters could rewrite a terminal's screen.
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def format_text_table(title: str, pairs: TableRows) -> str:
    width = max((len(format_value(name)) for name, _ in pairs), default=0)
    # Indent the continuation lines of a matrix to the value column.
    texts = (f"  {format_value(n):<{width}}  {format_value(v)}" for n, v in pairs)
    return "\n".join(
        [format_value(title), *(t.replace("\n", "\n" + " " * (width + 4)) for t in texts)]
    )


def format_html_table(title: str, pairs: TableRows) -> str:
    from html import escape

    cell = 'style="text-align: left"'
    rows = "".join(
        f"<tr><th {cell}>{escape(format_value(name))}</th><td "
        f"{cell}>{escape(format_value(value))}</td></tr>"
        for name, value in pairs
    )
    return f"<table><caption {cell}>{escape(format_value(title))}</caption>{rows}</table>"
