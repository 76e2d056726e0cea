"""Quantiles of a kernel's values, and the fraction of tuples below each."""
