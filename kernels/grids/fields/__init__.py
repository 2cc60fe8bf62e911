"""Solves reaction–diffusion fields by finite differences and explicit steps."""
