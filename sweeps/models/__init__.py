"""Models: checking the names in one, and turning it into a system for the kernels."""
