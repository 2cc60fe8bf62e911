"""Lays out the zarr store, and commits chunks to it. It knows nothing of models."""


class StoreError(Exception):
    """A path can't be used as it was asked to be. Nothing has been changed."""
