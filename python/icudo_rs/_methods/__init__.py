"""The estimators of a statistic. Each returns a `Measurement`."""
