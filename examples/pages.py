"""Runs the examples of the manual. `python -m examples.pages` rewrites their output and plots.

A block of Python that prints may be followed by a block of text, which holds its output. A recipe's
plot is the last figure that its page draws, and is named after the page.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
RECIPES = sorted((ROOT / "docs" / "recipes").glob("*.md"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), *RECIPES]
EXAMPLE_PATTERN = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)


def render_page(page: Path) -> str:
    """Run the examples of a page in order, and return its text with what they printed."""
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}

    def run_example(example: re.Match[str]) -> str:
        # Blank lines in front make a traceback point at the page's own line.
        code = "\n" * text.count("\n", 0, example.start("code")) + example["code"]
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, str(page), "exec"), namespace)
        if example["output"] is None:
            return example[0]
        lines = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return f"```python\n{example['code']}```\n\n```text\n{lines}```\n"

    return EXAMPLE_PATTERN.sub(run_example, text)


def main(names: list[str]) -> None:
    matplotlib.use("agg")
    pyplot.rcParams["figure.figsize"] = 6.4, 3.6
    for page in PAGES:
        if page.stem in names or (not names and "```text" in page.read_text("utf-8")):
            with tempfile.TemporaryDirectory() as directory, contextlib.chdir(directory):
                page.write_text(render_page(page), encoding="utf-8")
            if page in RECIPES:
                pyplot.savefig(page.with_suffix(".png"), dpi=100)
            pyplot.close("all")


if __name__ == "__main__":
    main(sys.argv[1:])
