"""Type aliases used across the package, and the smallest normal float."""

import sys
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
type Floats = NDArray[np.float64]
type Indices = NDArray[np.int64]
type NanPolicy = Literal["raise", "omit"]
type Seed = int | np.random.Generator | np.random.SeedSequence | np.random.BitGenerator | None

TINY = sys.float_info.min
