"""The back ends compile a program and run it on a batch of points."""
