"""Runs programs whose points are whole grids, as fields and lattices are."""
