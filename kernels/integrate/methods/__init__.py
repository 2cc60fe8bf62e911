"""Methods for flows. A step of each gives its value, its error and its interpolant."""
