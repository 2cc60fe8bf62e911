"""Exact simulation of reactions among whole individuals."""
