"""The functions that `plot` exports."""
