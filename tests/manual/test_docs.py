"""Every example in the manual runs, and the manual builds without a warning."""

import doctest
import re
import subprocess
import sys
from decimal import Decimal

import matplotlib
import pytest
from matplotlib import pyplot

import icudo_rs as ic
from examples.pages import EXAMPLE_PATTERN, PAGES, RECIPES, ROOT, render_page

NUMBER = re.compile(r"(-?\d[\d,]*\.?\d*(?:e[-+]\d+)?)")


@pytest.fixture(autouse=True)
def temporary_working_directory(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def parse_outputs(text):
    """Return the words and the numbers in a page's output blocks."""
    tokens = NUMBER.split(
        "".join(example["output"] or "" for example in EXAMPLE_PATTERN.finditer(text))
    )
    return " ".join(tokens[::2]).split(), [Decimal(n.replace(",", "")) for n in tokens[1::2]]


def is_within_last_digit(actual, expected):
    """Allow a difference of 1 in the last digit, which depends on the processor and libraries."""
    exponent = max(actual.as_tuple().exponent, expected.as_tuple().exponent)
    return abs(actual - expected) <= Decimal(1).scaleb(exponent)


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if EXAMPLE_PATTERN.search(p.read_text("utf-8"))],
    ids=lambda page: page.name,
)
@pytest.mark.usefixtures("dcor")
def test_page_examples_print_documented_output(page):
    words, numbers = parse_outputs(render_page(page))
    expected_words, expected_numbers = parse_outputs(page.read_text("utf-8"))
    assert words == expected_words, "run python -m examples.pages"
    pairs = zip(numbers, expected_numbers, strict=True)
    mismatches = [
        (actual, expected)
        for actual, expected in pairs
        if not is_within_last_digit(actual, expected)
    ]
    assert not mismatches, "run python -m examples.pages"
    if page in RECIPES:
        assert numbers and pyplot.get_fignums() and page.with_suffix(".png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_has_no_includes_or_broken_links(page):
    text = page.read_text("utf-8")
    assert "include}" not in text
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists()


@pytest.mark.parametrize("cls", [ic.Kernel, ic.Sample, ic.Estimate, ic.Study])
def test_class_doctests(cls):
    """Pytest's own search skips a class that names another module than its file."""
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(cls, module=False, globs={}):
        runner.run(example)
    assert runner.failures == 0 < runner.tries


def test_the_manual_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-W", "--keep-going", "-q", ROOT / "docs", tmp_path]
    build = subprocess.run(command, capture_output=True, text=True, check=False)
    assert build.returncode == 0, build.stderr
