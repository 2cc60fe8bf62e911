"""Simulates stochastic lattices with random sequential updates."""
