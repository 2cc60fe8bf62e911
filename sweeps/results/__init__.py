"""Selects from a store, exports it, verifies it, inspects it and reports on it."""
