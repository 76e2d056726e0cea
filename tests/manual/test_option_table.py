"""The manual's table of options says what each function does."""

import re
import warnings

import dask.array as da
import numpy as np
import pytest

from examples.pages import ROOT
from tests.public_calls import CALLS, generate_columns, get_column_names

TWO_SAMPLES = {"vus", "mmd_squared", "energy_distance", "two_sample_test"}
TEXT = (ROOT / "docs" / "choosing.md").read_text("utf-8").split("| Function | `weights`")[1]
TABLE = {
    name: [cell.strip() == "yes" for cell in line.split("|")[2:-1]]
    for line in TEXT.splitlines()[2:]
    if line.startswith("|")
    for name in re.findall(r"`(?:ic\.)?(\w+)`", line)
}


def is_accepted(name, data, **options):
    try:
        with warnings.catch_warnings(action="ignore"):
            CALLS[name](*(data[column] for column in get_column_names(name)), **options)
    except TypeError, ValueError:
        return False
    return True


def list_accepted_options(name):
    data, rows = generate_columns(), np.arange(40)
    arrays = {"weights": 1 + rows / 40, "counts": 1 + rows % 2, "clusters": rows // 2}
    options = {
        key: (array, array) if name in TWO_SAMPLES else array for key, array in arrays.items()
    }
    options |= {"serial": True, "influence": True, "scale": "standard"}
    dask_columns = {key: da.from_array(array) for key, array in data.items()}
    return [is_accepted(name, data, **{key: options[key]}) for key in options] + [
        is_accepted(name, dask_columns)
    ]


@pytest.mark.parametrize("name", TABLE)
def test_accepted_options_match_table(name):
    assert list_accepted_options(name) == TABLE[name]


def test_the_table_has_every_named_statistic():
    from icudo_rs import stats

    assert {name for name in stats.__all__ if name.islower()} <= TABLE.keys()
