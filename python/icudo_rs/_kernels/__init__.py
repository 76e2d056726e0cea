"""Kernel definitions, their binding to samples, and their evaluation on tuples."""
