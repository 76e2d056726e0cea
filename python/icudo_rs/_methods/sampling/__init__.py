"""Estimates from replicates of a design, with a pilot for the influence of rows."""
