"""Rules for picking the tuples on which a kernel is evaluated.

Pass one as ``design=``, or its name in lower case for its defaults.
"""

from icudo_rs._designs.bibd import BIBD
from icudo_rs._designs.blocks import Blocks
from icudo_rs._designs.cyclic import Cyclic
from icudo_rs._designs.icudo import ICUDO
from icudo_rs._designs.net import Net
from icudo_rs._designs.uniform import Random

__all__ = ["BIBD", "ICUDO", "Blocks", "Cyclic", "Net", "Random"]
