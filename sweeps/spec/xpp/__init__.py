"""Reads XPPAUT's .ode files as sweepax models."""
