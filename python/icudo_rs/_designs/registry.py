"""Resolves the `design` option to a `Design`."""

from icudo_rs._base import checks
from icudo_rs._designs.bibd import BIBD
from icudo_rs._designs.blocks import Blocks
from icudo_rs._designs.cyclic import Cyclic
from icudo_rs._designs.design import Design
from icudo_rs._designs.icudo import ICUDO
from icudo_rs._designs.net import Net
from icudo_rs._designs.uniform import Random

DESIGNS_BY_NAME = {cls.__name__.lower(): cls for cls in (BIBD, ICUDO, Blocks, Cyclic, Net, Random)}


def resolve_design(design: object) -> Design:
    """Return `design` if it is a `Design`, or the default design with that name."""
    if isinstance(design, Design):
        return design
    if isinstance(design, str):
        return DESIGNS_BY_NAME[checks.parse_choice(design, "design", DESIGNS_BY_NAME)]()
    if isinstance(design, type) and issubclass(design, Design):
        raise TypeError(f"design must be an object, not a class; write {design.__name__}()")
    raise TypeError(
        "design must be a name such as 'icudo' or an object from icudo_rs.designs, "
        f"not {type(design).__name__}"
    )
