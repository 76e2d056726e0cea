"""U-statistics on data of any size, in about the time of a sort, with error bars."""

import sys as _sys

from lazy_loader import attach_stub as _attach_stub

from icudo_rs._base import cores as _cores  # noqa: F401
from icudo_rs._base.pickles import MovedModuleFinder as _MovedModules

_sys.meta_path.append(_MovedModules())

__getattr__, __dir__, __all__ = _attach_stub(__name__, __file__)
