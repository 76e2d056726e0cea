"""Any arguments to any public function give a result or one of our own errors.

Each call starts from valid arguments and has a few replaced, so that it gets past the first check.
"""

import datetime
import faulthandler
import inspect
import math
import os
import pickle
import sys
import traceback
import warnings
from decimal import Decimal
from fractions import Fraction

import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from matplotlib.figure import Figure

import icudo_rs as ic
from icudo_rs._estimation.options import Options

# Raise this for a deeper search.
EXAMPLES = int(os.environ.get("ICUDO_FUZZ_EXAMPLES", 40))
ROWS = 10
EXPECTED_WARNINGS = ".*(np.column_stack|rough|swamp|NaN)"
X, Y = np.random.default_rng(0).normal(size=(2, ROWS))
POINTS = np.random.default_rng(1).normal(size=(ROWS, 2))
LABELS = np.arange(ROWS) % 2

CHOICES = {
    "design": ["auto", "icudo", "net", "random", "cyclic", "bibd", "blocks"],
    "nan_policy": ["raise", "omit"],
    "metric": ["euclidean", "sqeuclidean", "cityblock", "cosine"],
    "kernel": ["gaussian", "laplace", "imq", "polynomial"],
    "statistic": ["mmd", "energy", "lehmann", "hsic", "dcov", "kendall", "dcor"],
    "partition": ["auto", "sort", "tree", "kmeans"],
    "method": ["auto", "sort", "tree", "kmeans"],
    "scale": ["none", "standard", "rank"],
    "loss": ["hinge", "logistic"],
    "variant": ["a", "b"],
    "multi_class": ["ovr", "ovo"],
    "alternative": ["two-sided", "less", "greater"],
    **{flag: [True, False, (True, False)] for flag in ("serial", "influence", "paired", "ipcw")},
}


class KernelError(Exception):
    pass


def wrap_kernel_errors(function):
    """Wrap a two-slot `function` so that its exceptions are raised as `KernelError`."""

    def kernel(a, b):
        try:
            with np.errstate(all="ignore"):
                return function(a, b)
        except Exception as error:
            raise KernelError from error

    return kernel


# Numbers are small or above the limits. Those in between are valid, but slow.
INTEGERS = st.sampled_from([-1, 0, 1, 2, 3, 4, 5, 2**51, 2**63, 2**64, 10**400, -(2**70)])
REAL = st.sampled_from([0.0, -0.0, 0.5, 0.99, 1.0, 5e-324, 1e-200, 1e200, 1.7e308, -1e308])
UNUSUAL_SCALARS = st.sampled_from(
    [
        *(None, True, math.nan, math.inf, 1j, "", "<b>", b"x", ..., int, {}, {1}, [], [[]], ()),
        *(np.int8(3), np.float32(0.5), np.True_, np.array(2), np.timedelta64(2, "s"), np.ma.masked),
        *(Decimal(2), Fraction(1, 3), Fraction(10**400), pd.NA, pd.NaT, np.datetime64("2020")),
        *(-math.inf, Decimal("Infinity"), ml_dtypes.bfloat16(2), datetime.time(1)),
        *(datetime.datetime.max, datetime.timedelta.max, pd.Timestamp(1)),
    ]
)
SCALARS = INTEGERS | REAL | UNUSUAL_SCALARS
SHAPES = st.sampled_from([ROWS, (ROWS, 1), (ROWS, 2)]) | hnp.array_shapes(min_side=0, max_side=4)
NUMBERS = st.one_of(
    hnp.arrays(float, SHAPES, elements=st.integers(0, 2), fill=st.nothing()),
    hnp.arrays(float, SHAPES, elements=REAL | st.just(math.nan)),
    hnp.arrays(float, SHAPES, elements=st.floats(allow_nan=False, allow_infinity=False)),
    st.builds(np.multiply, st.sampled_from([X / 4, POINTS / 4]), REAL),
    hnp.arrays(
        hnp.integer_dtypes() | hnp.unsigned_integer_dtypes() | hnp.floating_dtypes(), SHAPES
    ),
)
LISTS = st.lists(SCALARS | st.lists(SCALARS, max_size=2), max_size=ROWS)
# pandas cannot print half floats without a warning of its own.
TABLES = NUMBERS.filter(
    lambda a: a.ndim == 2 and a.shape[1] and a.dtype.isnative and a.dtype != np.float16
)
EXTREMES = hnp.arrays(float, SHAPES, elements=REAL | st.sampled_from([math.inf, -math.inf]))
NARROW = st.builds(
    np.ndarray.view,
    hnp.arrays(np.uint8, SHAPES),
    st.sampled_from([ml_dtypes.float8_e5m2, ml_dtypes.float8_e4m3fn]),
) | hnp.arrays(np.uint16, SHAPES).map(lambda bits: bits.view(ml_dtypes.bfloat16))
CODES = hnp.arrays(np.int64, ROWS, elements=st.integers(0, 2), fill=st.nothing())
ORDERED = st.builds(
    lambda form, codes: form(codes),
    st.sampled_from(
        [
            lambda c: pd.Series(pd.Categorical.from_codes(c, [3, 2, 1], ordered=True)),
            lambda c: pd.Series(pd.Categorical.from_codes(c - 1, ["lo", "hi"], ordered=True)),
            lambda c: pd.Series(c.astype("M8[ns]")),
            lambda c: pd.Series(c, dtype=pd.ArrowDtype(pa.time64("ns"))),
            lambda c: pd.Series(c + 2**62),
            lambda c: pd.Series(np.array([-math.inf, 0, math.inf])[c]),
            lambda c: pd.Series(c, index=np.arange(ROWS)[::-1]),
        ]
    ),
    CODES,
)
WITH_ORDER = st.one_of(
    EXTREMES,
    NARROW,
    ORDERED,
    st.builds(lambda a, b: pd.DataFrame({"a": a, "b": b}), ORDERED, ORDERED),
    st.builds(ic.Sample, ORDERED, ORDERED),
    CODES.map(lambda codes: pl.Series(codes).cast(pl.Time)),
    st.just((np.tile(X, 2), np.tile(Y, 2))),
)
ARRAYS = st.one_of(
    NUMBERS,
    WITH_ORDER,
    hnp.arrays(hnp.scalar_dtypes() | hnp.unicode_string_dtypes() | hnp.array_dtypes(), SHAPES),
    LISTS,
    TABLES.map(pd.DataFrame),
    TABLES.map(lambda a: pl.DataFrame(a.astype(float), orient="row")),
    NUMBERS.map(lambda a: np.ma.masked_equal(a, 0)),
)
SAMPLES = (
    NUMBERS
    | ARRAYS
    | st.builds(
        lambda a, b, by: ic.Sample(a, b, by=by),
        *[st.sampled_from([X, POINTS, LABELS, list("abcdefghij"), [None] * ROWS])] * 2,
        st.sampled_from([None, X, POINTS]),
    )
)
KERNELS = st.sampled_from(
    [
        *(getattr(ic.kernels, name)() for name in ic.kernels.__all__ if name != "monotonicity"),
        ic.kernels.monotonicity(0, 0),
        ic.Kernel(wrap_kernel_errors(lambda a, b: a * b), 2, symmetric=True),
        ic.Kernel(wrap_kernel_errors(lambda a, b: a < b), 2, vectorized=False, dtype=None),
        *map(
            wrap_kernel_errors,
            [
                lambda a, b: a - b,
                lambda a, b: a / b,
                lambda a, b: a[0] == b[0],
                lambda a, b: np.c_[a, b],
                lambda a, b: np.empty((len(a), 0)),
                lambda a, b: a[1:],
                lambda a, b: a * 1e308,
                lambda a, b: a * 1j,
                lambda a, b: [[1], [2, 3]],
                lambda a, b: "text",
                lambda a, b: None,
            ],
        ),
    ]
)
SMALL = st.none() | st.integers(1, 5)
DESIGNS = st.one_of(
    st.builds(ic.designs.ICUDO, levels=SMALL, strength=SMALL, debias=st.booleans()),
    st.builds(ic.designs.ICUDO, partition=st.sampled_from([*CHOICES["partition"], LABELS, [0, 1]])),
    st.builds(
        ic.designs.Net, stretch=st.sampled_from([0, 1]), scale=st.sampled_from(CHOICES["scale"])
    ),
    st.builds(ic.designs.Random, replace=st.booleans()),
    st.builds(ic.designs.Blocks, size=SMALL),
)
ESTIMATES = st.sampled_from(
    [
        ic.stats.gini_mean_difference(X),
        ic.stats.gini_mean_difference(X[:2], influence=True),
        ic.stats.gini_mean_difference(X, clusters=np.arange(ROWS), influence=True),
        ic.stats.gini_mean_difference(X, serial=True, counts=LABELS + 1, influence=True),
        ic.stats.roc_auc(LABELS, X, weights=abs(Y), influence=True),
        ic.stats.energy_distance(X, Y, influence=True),
        ic.stats.correlation_matrix(POINTS),
        ic.ustat(lambda a, b: np.c_[a - b, a * b], X, influence=True),
    ]
)
PER_ROW = CODES | NUMBERS | ARRAYS | st.sampled_from([abs(Y), np.arange(ROWS)])
ANYTHING = st.one_of(SCALARS, st.tuples(SCALARS, SCALARS), SAMPLES, KERNELS, DESIGNS, ESTIMATES)
WITH_INFLUENCE = ic.stats.gini_mean_difference(X, influence=True)

VALID = {
    "kernel": ic.kernels.gini(),
    "function": wrap_kernel_errors(lambda a, b: a - b),
    "samples": (X,),
    **dict.fromkeys(["x", "sample", "time", "scores", "y_score"], X),
    **dict.fromkeys(["y", "risk", "score"], Y),
    **dict.fromkeys(["y_true", "event", "grades", "labels"], LABELS),
    **dict.fromkeys(["order", "levels", "strength", "groups"], 2),
    "data": POINTS,
    "parts": (X, Y),
    "m": 30,
    "columns": 3,
    "x0": 0,
    "y0": 0,
    **dict.fromkeys(["estimate", "a", "b"], WITH_INFLUENCE),
    "estimates": (WITH_INFLUENCE, WITH_INFLUENCE),
    "paired": True,
    "f": np.square,
    "tuples": ic.draw(X, order=2, m=9, rng=0),
    "test": ic.stats.two_sample_test(X, Y, rng=0),
}
PUBLIC = {
    f"{module.__name__}.{name}".removeprefix("icudo_rs."): getattr(module, name)
    for module in (ic, ic.stats, ic.kernels, ic.designs, ic.plot)
    for name in module.__all__
    if inspect.isfunction(getattr(module, name)) or module is ic.designs
} | {
    "Kernel": ic.Kernel,
    "Kernel.compiled": ic.Kernel.compiled,
    "Sample": ic.Sample,
    "confidence_interval": VALID["estimate"].confidence_interval,
    "Estimate.test": WITH_INFLUENCE.test,
    "Estimate.combine": WITH_INFLUENCE.combine,
}


def get_plausible_strategy(name, valid):
    """Return a strategy for parameter `name`, with values of a type similar to `valid`."""
    if name in ("weights", "counts", "clusters", "by"):
        return PER_ROW | st.tuples(PER_ROW, st.none() | PER_ROW)
    if name == "estimates":
        return st.lists(ESTIMATES, max_size=3)
    if isinstance(valid, ic.Estimate):
        return ESTIMATES
    if isinstance(valid, np.ndarray):
        return SAMPLES
    if isinstance(valid, tuple):
        return st.lists(st.just(X) | SAMPLES, min_size=1, max_size=3)
    if name in ("f", "combine"):
        return st.sampled_from([np.sum, np.sign, lambda v: 1 / (v - v), lambda v: [[1]], str, 3])
    if callable(valid):
        return KERNELS
    if name == "design":
        return DESIGNS | st.sampled_from(CHOICES[name])
    return st.sampled_from(CHOICES[name]) if name in CHOICES else INTEGERS | REAL


@st.composite
def draw_arguments(draw, function, max_replaced=4):
    values, positional, starred = {}, [], None
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            values |= dict.fromkeys(Options.__annotations__, parameter.empty)
        elif parameter.kind is parameter.VAR_POSITIONAL:
            values[name], starred = (X, Y) if name == "groups" else VALID[name], name
        else:
            required = parameter.default is parameter.empty or name == "m"
            values[name] = VALID[name] if required else parameter.empty
            positional += (
                [name] if required and parameter.kind is not parameter.KEYWORD_ONLY else []
            )
    if function is ic.plot.matrix:
        values["estimate"] = ic.stats.correlation_matrix(POINTS)
    if "rng" in values:
        values["rng"] = 0
    if "ax" in values:
        values["ax"] = Figure().subplots()
    for name in (
        draw(st.lists(st.sampled_from(list(values)), max_size=max_replaced, unique=True))
        if values
        else ()
    ):
        anything = st.lists(ANYTHING, max_size=2) if name == starred else ANYTHING
        values[name] = draw(
            anything if draw(st.integers(0, 2)) == 2 else get_plausible_strategy(name, values[name])
        )
    if values.get("ax", 0) is None:
        values["ax"] = Figure().subplots()
    args = [values.pop(name) for name in positional] + list(values.pop(starred, ()))
    return args, {k: v for k, v in values.items() if v is not inspect.Parameter.empty}


def is_raised_by_library(error):
    """Return whether `error` came from a `raise` in the package or core, not NumPy or Python."""
    frame, _ = list(traceback.walk_tb(error.__traceback__))[-1]
    line = traceback.extract_tb(error.__traceback__)[-1].line
    is_library_frame = frame.f_globals["__name__"].startswith("icudo_rs")
    from_core = type(error) is ValueError and "_core" in frame.f_code.co_names
    return is_library_frame and (line.startswith("raise") or from_core)


@pytest.fixture(autouse=True)
def watchdog_timeout():
    faulthandler.dump_traceback_later(120 + EXAMPLES, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.mark.parametrize("name", PUBLIC)
@settings(
    max_examples=EXAMPLES,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(data=st.data())
def test_arbitrary_arguments_give_result_or_library_error(name, data):
    args, kwargs = data.draw(draw_arguments(PUBLIC[name]))
    try:
        with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
            warnings.filterwarnings("ignore", EXPECTED_WARNINGS, UserWarning)
            result = PUBLIC[name](*args, **kwargs)
    except KernelError:
        return
    except (TypeError, ValueError) as error:
        if not is_raised_by_library(error):
            raise
        return
    check_result(result)


@pytest.mark.parametrize("name", PUBLIC)
@settings(max_examples=1)
@given(data=st.data())
def test_the_unmodified_arguments_give_a_result(name, data):
    """Otherwise the test above could pass by rejecting every input."""
    args, kwargs = data.draw(draw_arguments(PUBLIC[name], max_replaced=0))
    with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
        warnings.filterwarnings("ignore", EXPECTED_WARNINGS, UserWarning)
        check_result(PUBLIC[name](*args, **kwargs))


def check_result(result):
    assert repr(result)
    if isinstance(result, ic.Estimate):
        # Only a matrix has entries without a value.
        undefined = np.isnan(result.statistic) & (np.ndim(result.statistic) == 2)
        assert (np.isfinite(result.statistic) | undefined).all()
        assert (np.isnan([result.standard_error, *result.confidence_interval()]) == undefined).all()
        assert pickle.loads(pickle.dumps(result)) == result
    elif hasattr(result, "pvalue"):
        assert 0 < result.pvalue <= 1
        assert not math.isnan(result.statistic)
    elif isinstance(result, float):
        assert math.isfinite(result)
