"""Defines the language of equations. Text is parsed against a whitelist, and never run."""
