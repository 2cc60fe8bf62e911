"""Solves flows that are driven by white noise."""
