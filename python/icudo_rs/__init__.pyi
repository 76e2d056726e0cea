# The public names. `lazy_loader` reads this file, and imports each on first use.

from . import designs as designs
from . import kernels as kernels
from . import plot as plot
from . import stats as stats
from ._api.components import variance_components as variance_components
from ._api.compute import Tuples as Tuples
from ._api.compute import complete as complete
from ._api.compute import draw as draw
from ._api.compute import incomplete as incomplete
from ._api.study import Study as Study
from ._api.tuning import tune as tune
from ._api.uquantile import uquantile as uquantile
from ._api.ustat import ustat as ustat
from ._core import __version__ as __version__
from ._designs.arrays import orthogonal_array as orthogonal_array
from ._designs.grouping import partition as partition
from ._estimation.comparison import compare as compare
from ._estimation.comparison import joint as joint
from ._estimation.estimate import ConvergenceWarning as ConvergenceWarning
from ._estimation.estimate import Estimate as Estimate
from ._input.sample import Sample as Sample
from ._kernels.kernel import Kernel as Kernel
