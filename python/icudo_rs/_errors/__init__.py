"""The error model: from the influence of rows to a variance, and its degrees of freedom."""
