"""The stages of gpu.py. Each has `jobs`, and a job is a generator of the rows of a table."""
