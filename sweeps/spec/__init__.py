"""Defines the shape of specs, reads them from files, and records them."""
