"""Stochastic lattices with random sequential updates."""
