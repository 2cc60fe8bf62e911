"""Analyses: each wraps a stepper in a program, and reduces while it runs."""
