"""Finds every attractor that many starts reach, and the share of them that each takes."""
