"""Utilities shared by all layers: types, argument checks, display, threads and executors."""
