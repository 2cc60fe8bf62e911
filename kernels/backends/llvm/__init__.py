"""Lowers a jaxpr to LLVM IR of any number of lanes, with its maths. It knows no processor."""
