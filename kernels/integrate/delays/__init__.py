"""Equations that use the past: its record, the stepper, exponents and characteristic roots."""
