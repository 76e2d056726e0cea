"""Results equal the recorded ones to rounding."""

import math

import pytest

import icudo_rs as ic
from tests.released import reference

CASES = reference.list_cases()
EXPECTED = reference.load_reference()


@pytest.mark.parametrize("name", CASES)
def test_the_output_matches_the_reference(name):
    mismatches = reference.find_mismatches(reference.run_case(CASES[name]), EXPECTED[name])
    assert not mismatches, "if the change is intended, run python -m tests.released.reference"


def test_every_public_function_has_a_case():
    names = {name for module in (ic, ic.stats) for name in module.__all__ if name.islower()}
    assert names - CASES.keys() == {"__version__", "designs", "kernels", "plot", "stats"}


@pytest.mark.parametrize(
    "method",
    ["sorting", "tiles", "blocks", "landmarks", "slices", "net", "stratified", "distinct values"],
)
def test_the_cases_reach_the_method_that_they_name(method):
    designs = [output["design"] for name, output in EXPECTED.items() if name.endswith(method)]
    assert designs and all(method in design for design in designs)


def test_only_the_exact_comparison_detects_the_last_bit():
    expected, rounded = {"statistic": 1.0}, {"statistic": math.nextafter(1, 2)}
    assert not reference.find_mismatches(rounded, expected)
    assert reference.find_mismatches(rounded, expected, exact=True)
    assert reference.find_mismatches({"statistic": 1.000001}, expected)
    assert reference.find_mismatches({}, expected)
