"""Specs: their shape, reading them from files, and what they leave to defaults."""
