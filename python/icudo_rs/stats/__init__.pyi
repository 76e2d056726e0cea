# The public names. `lazy_loader` reads this file, and imports each on first use.

from ._concordance import concordance_index as concordance_index
from ._correlation_matrix import correlation_matrix as correlation_matrix
from ._dependence import distance_correlation_squared as distance_correlation_squared
from ._dependence import distance_covariance_squared as distance_covariance_squared
from ._dependence import hsic as hsic
from ._discrepancy import energy_distance as energy_distance
from ._discrepancy import ksd_squared as ksd_squared
from ._discrepancy import mmd_squared as mmd_squared
from ._gini import gini_coefficient as gini_coefficient
from ._gini import gini_mean_difference as gini_mean_difference
from ._independence_test import independence_test as independence_test
from ._kendall import kendall_tau as kendall_tau
from ._medians import hodges_lehmann as hodges_lehmann
from ._medians import qn_scale as qn_scale
from ._medians import theil_sen as theil_sen
from ._ranking_loss import ranking_loss as ranking_loss
from ._roc import roc_auc as roc_auc
from ._roc import vus as vus
from ._scatter import cluster_scatter as cluster_scatter
from ._scatter import mean_distance as mean_distance
from ._somers import somers_d as somers_d
from ._symmetry_test import symmetry_test as symmetry_test
from ._two_sample_test import HypothesisResult as HypothesisResult
from ._two_sample_test import two_sample_test as two_sample_test
