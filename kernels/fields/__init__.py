"""Reaction–diffusion fields, by finite differences and explicit steps."""
