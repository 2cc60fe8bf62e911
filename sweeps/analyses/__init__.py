"""From a spec's analysis and solver to a kernel program and the variables that it gives."""
