"""A jaxpr as a graph, and the passes on it: switches, intervals, magnitudes and sparsity."""
