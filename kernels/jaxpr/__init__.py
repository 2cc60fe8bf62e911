"""Switches: the comparisons, signs, floors and remainders at which a model's equations jump."""
