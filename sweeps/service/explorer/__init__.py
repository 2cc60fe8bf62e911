"""Serves the page's explorer with slices of a store, the run behind a point, and finer sweeps."""
