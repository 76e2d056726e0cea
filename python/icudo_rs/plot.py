"""Plots of results and designs. They need the extra ``icudo-rs[plot]``."""

from icudo_rs._plots.convergence import convergence
from icudo_rs._plots.design import design
from icudo_rs._plots.results import estimates, influence, matrix, null_distribution

__all__ = ["convergence", "design", "estimates", "influence", "matrix", "null_distribution"]
