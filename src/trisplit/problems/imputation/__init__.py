"""Filling the gaps in a table of measurements."""
