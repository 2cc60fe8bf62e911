"""Leads from a spec to a store: it plans, chooses a back end, and runs on cores or on Dask."""
