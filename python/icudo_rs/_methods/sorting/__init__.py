"""Exact statistics in the time of a sort."""
