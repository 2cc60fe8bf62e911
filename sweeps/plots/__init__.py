"""Chooses what to show of results, and draws it."""
