"""Holds the parts of the `stability` analysis."""
