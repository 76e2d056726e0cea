"""The designs, and the row orders and partitions that they use."""
