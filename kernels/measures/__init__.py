"""Reductions of a run, which are worked out as it goes."""
