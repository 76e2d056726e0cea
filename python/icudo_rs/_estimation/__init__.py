"""Chooses a method, runs it until the goal is met, and reports an `Estimate`."""
