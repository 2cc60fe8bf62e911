"""The zarr store: its layout, and committing chunks to it. It knows nothing of models."""


class StoreError(Exception):
    """A path can't be used as it was asked to be. Nothing has been changed."""
