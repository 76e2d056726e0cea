"""One stratified sample of tuples without replacement, for small evaluation budgets."""
