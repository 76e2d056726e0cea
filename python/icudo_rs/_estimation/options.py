"""The options that `ustat` and the named statistics share."""

import time
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import filterfalse
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np

from icudo_rs._base import checks
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import NanPolicy, Seed
from icudo_rs._designs.design import Design

if TYPE_CHECKING:
    from icudo_rs._estimation.combination import Combination


class Options(TypedDict, total=False):
    weights: Any
    counts: Any
    clusters: Any
    serial: bool | tuple[bool | None, ...]
    influence: bool
    efficiency: float
    atol: float | None
    rtol: float | None
    design: Design | str
    max_evaluations: int | None
    max_seconds: float | None
    rng: Seed
    nan_policy: NanPolicy
    workers: int | None
    progress: bool | None
    executor: Any


class LazyGenerator:
    """A generator that is made on first use: exact results need none, and it is slow to seed."""

    def __init__(self, seed: Seed) -> None:
        self._seed = seed
        # A hash of the initial state, which identifies results that share a seed.
        self.seed_hash: int | None = None
        self._generator: np.random.Generator | None = None
        if not (seed is None or (type(seed) is int and seed >= 0)):
            self.get_generator()

    def get_reproducible_generator(self) -> np.random.Generator:
        """Return the generator, with the seed 0 if the caller gave none."""
        self._seed = 0 if self._seed is None else self._seed
        return self.get_generator()

    def get_generator(self) -> np.random.Generator:
        if self._generator is None:
            self._generator = checks.make_generator(self._seed)
            self.seed_hash = zlib.crc32(repr(self._generator.bit_generator.state).encode())
        return self._generator


@dataclass(slots=True)
class Settings:
    """Validated options. A `design` of None leaves the choice to the planner."""

    efficiency: float
    atol: float | None
    rtol: float | None
    design: Design | None
    max_evaluations: int | None
    max_seconds: float | None
    lazy_rng: LazyGenerator
    nan_policy: NanPolicy
    workers: int | None
    progress: bool | None
    executor: Any
    start_time: float = field(default_factory=time.perf_counter)
    # Set if the statistic is a user's function of the kernel's means.
    combination: Combination | None = None

    @property
    def rng(self) -> np.random.Generator:
        return self.lazy_rng.get_generator()

    @property
    def has_tolerance(self) -> bool:
        return self.atol is not None or self.rtol is not None

    @property
    def requires_exact(self) -> bool:
        return self.efficiency == 1 and not self.has_tolerance

    @property
    def starts_small(self) -> bool:
        """Whether `atol`, `rtol` or `max_seconds` is set, so the first round should be small."""
        return self.has_tolerance or self.max_seconds is not None

    def create_runtime(self) -> Runtime:
        return Runtime(self.workers, self.progress, self.executor)


def read_options(options: Mapping[str, Any]) -> Settings:
    """Validate the shared keyword arguments, and fill in their defaults."""
    for name in filterfalse(Options.__annotations__.__contains__, options):
        known = ", ".join(Options.__annotations__)
        raise TypeError(f"unexpected keyword argument {name!r}; the shared options are {known}")

    atol, rtol, max_evaluations, max_seconds = map(
        options.get, ("atol", "rtol", "max_evaluations", "max_seconds")
    )
    nan_policy = options.get("nan_policy", "raise")
    checks.parse_choice(nan_policy, "nan_policy", ("raise", "omit"))
    return Settings(
        efficiency=checks.parse_real(
            options.get("efficiency", 0.99), "efficiency", 0, 1, above=True
        ),
        atol=None if atol is None else checks.parse_real(atol, "atol", 0),
        rtol=None if rtol is None else checks.parse_real(rtol, "rtol", 0),
        design=_read_design(options.get("design", "auto")),
        max_evaluations=None
        if max_evaluations is None
        else checks.parse_integer(max_evaluations, "max_evaluations"),
        max_seconds=None
        if max_seconds is None
        else checks.parse_real(max_seconds, "max_seconds", 0, above=True),
        lazy_rng=LazyGenerator(options.get("rng")),
        nan_policy=nan_policy,
        workers=options.get("workers"),
        progress=options.get("progress"),
        executor=options.get("executor"),
    )


def _read_design(design: object) -> Design | None:
    """Return the `Design` that `design` names, or None for "auto"."""
    if isinstance(design, str) and design == "auto":
        return None
    from icudo_rs._designs.registry import resolve_design  # Most calls need not load every design.

    return resolve_design(design)
