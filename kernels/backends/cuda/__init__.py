"""The back end for NVIDIA's GPUs uses the lowering at one lane, with a point to each thread."""
