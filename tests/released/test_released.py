"""Programs written against a release keep working, and what it stored still opens."""

import copy
import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import icudo_rs as ic
from tests import public_calls
from tests.released import interface, stored

RELEASED = json.loads(interface.SNAPSHOT.read_text("utf-8"))
HERE = Path(__file__).parent
PICKLES = sorted(HERE.glob("version-*/*.pickle"))
parametrize_pickles = pytest.mark.parametrize(
    "path", PICKLES, ids=lambda p: f"{p.parent.name}/{p.stem}"
)


def test_no_breaking_changes_since_release():
    assert interface.find_breaking_changes(RELEASED, interface.describe_interface()) == []


@pytest.mark.parametrize(
    "changed",
    [
        {},
        {"f": None},
        {"f": ["POSITIONAL_OR_KEYWORD x"]},
        {"f": ["POSITIONAL_OR_KEYWORD y", "KEYWORD_ONLY m=1"]},
        {"f": ["POSITIONAL_OR_KEYWORD x", "KEYWORD_ONLY m=2"]},
        {"f": ["POSITIONAL_OR_KEYWORD x", "KEYWORD_ONLY m=1", "KEYWORD_ONLY new"]},
        {"f": ["POSITIONAL_OR_KEYWORD w=0", "POSITIONAL_OR_KEYWORD x", "KEYWORD_ONLY m=1"]},
    ],
)
def test_breaking_change_is_detected(changed):
    old = ["POSITIONAL_OR_KEYWORD x", "KEYWORD_ONLY m=1"]
    assert interface.find_breaking_changes({"f": old}, changed)
    assert not interface.find_breaking_changes(
        {"f": old}, {"f": [*old, "KEYWORD_ONLY new=0"], "g": None}
    )


@pytest.mark.parametrize(
    "name", [p.split(".")[-1] for p, ps in RELEASED.items() if "VAR_KEYWORD options" in (ps or ())]
)
def test_named_statistics_take_the_released_options_with_their_defaults(name):
    options = [p.split()[1] for p in RELEASED["icudo_rs.ustat"] if p.startswith("KEYWORD_ONLY")]
    defaults, data = eval(f"dict({', '.join(options)})"), public_calls.generate_columns()
    del defaults["combine"], defaults["by"]  # These describe a user's kernel.
    assert all(public_calls.run_call(name, data, **defaults) == public_calls.run_call(name, data))


def assert_same(actual, expected):
    if isinstance(expected, list):
        for pair in zip(actual, expected, strict=True):
            assert_same(*pair)
    else:
        assert actual == (pytest.approx(expected, 1e-12) if type(expected) is float else expected)


@parametrize_pickles
def test_a_stored_object_loads_prints_and_works(path):
    expected = json.loads(path.with_name("facts.json").read_text("utf-8"))[path.stem]
    if path.stem == "kernel-lehmann" and expected[-1] == "complete":
        # Its facts end with a new call. That now sorts, and has the second-order term exactly
        # where it had probes: near 4 / (45 n m), which is its value under equal distributions.
        expected[-2:] = pytest.approx((4 / 45 / 30 / 20) ** 0.5, 0.01), "exact (sorting)"
    value = pickle.loads(path.read_bytes())
    assert repr(value)
    for version in value, pickle.loads(pickle.dumps(value)), copy.deepcopy(value):
        assert_same(json.loads(stored.to_json(stored.extract_facts(version))), expected)


@parametrize_pickles
def test_stored_object_has_all_current_members(path):
    value = pickle.loads(path.read_bytes())
    for member in interface.list_members(type(value)):
        # A correlation matrix raises for `covariance` by design.
        if (path.stem, member) != ("estimate-matrix", "covariance"):
            getattr(value, member)
    if isinstance(value, ic.Estimate):
        assert value == pickle.loads(path.read_bytes())
        assert "<table>" in value._repr_html_()
        assert ic.plot.convergence(value, ax=Figure().subplots()).get_title() == value.design
    if isinstance(value, ic.Tuples):
        samples = stored.X[:40], stored.Y[:40]
        assert ic.plot.design(samples, value, ax=Figure().subplots()).get_title() == "27 tuples"


def test_the_state_of_an_estimate_has_a_version_and_public_keys():
    estimate = ic.stats.roc_auc(stored.Y[:90] > 3, stored.X[:90], influence=True)
    state = estimate.__getstate__()
    assert state["version"] == 4
    assert not [key for key in state if key.startswith("_")]
    assert vars(copy.copy(estimate)).keys() == vars(estimate).keys()
    assert pickle.loads(pickle.dumps(estimate)) == estimate
    with pytest.raises(ValueError, match=r"format 5, but .* up to 4; upgrade icudo-rs"):
        object.__new__(ic.Estimate).__setstate__(state | {"version": 5})


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("version-[123]/estimate-*.pickle")), ids=lambda p: p.stem
)
def test_migration_keeps_every_field_of_an_unversioned_estimate(path, monkeypatch):
    states, migrate = [], ic.Estimate.__setstate__

    def record_state(estimate, state):
        states.append(state)
        migrate(estimate, state)

    monkeypatch.setattr(ic.Estimate, "__setstate__", record_state)
    attributes = vars(pickle.loads(path.read_bytes())).values()
    (state,) = states
    # Fields keep their order, and each format only appended new ones.
    assert all(old is new for old, new in zip(state.values(), attributes, strict=False))


def test_stored_objects_load_before_the_package_is_imported():
    code = """
import pickle, sys
for path in sys.argv[1:]:
    for name in [name for name in sys.modules if name.startswith(("icudo_rs", "tests"))]:
        if name != "icudo_rs._core":
            del sys.modules[name]
    with open(path, "rb") as file:
        pickle.load(file)
"""
    subprocess.run([sys.executable, "-c", code, *PICKLES], check=True, cwd=HERE.parent.parent)


@pytest.mark.parametrize("protocol", [2, pickle.HIGHEST_PROTOCOL])
def test_new_pickles_name_public_paths_only(protocol):
    referenced_paths = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            referenced_paths.add(f"{module}.{name}")
            return super().find_class(module, name)

    all_objects = [stored.build_objects(), [pickle.loads(path.read_bytes()) for path in PICKLES]]
    Recorder(io.BytesIO(pickle.dumps(all_objects, protocol))).load()
    package_paths = {path for path in referenced_paths if path.startswith("icudo_rs")}
    assert "icudo_rs.Estimate" in package_paths
    assert package_paths <= interface.describe_interface().keys()


def test_stored_estimate_keeps_what_comparisons_check():
    estimate = pickle.loads((HERE / "version-4/estimate-with-omitted-rows.pickle").read_bytes())
    assert estimate.omitted_rows == 1
    with pytest.raises(ValueError, match="scale"):
        ic.compare(estimate, ic.stats.mean_distance(stored.Y[:40], scale="standard"), paired=False)
