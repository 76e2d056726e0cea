"""Excludes the tuples that contain two rows of one cluster or time block."""
