"""Checks of the error bars and tests against exact values."""
