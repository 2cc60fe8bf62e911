"""Numerics: solvers, analyses and the two back ends. Arrays in, arrays out."""
