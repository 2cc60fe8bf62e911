"""Programs whose points are whole grids, as fields and lattices are, and how they are run."""
