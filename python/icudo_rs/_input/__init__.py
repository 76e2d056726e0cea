"""Conversion of user input into validated `Rows`."""
