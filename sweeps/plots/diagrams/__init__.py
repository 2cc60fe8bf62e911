"""Holds the pictures that an analysis has of its own, each named as its `figure` is."""
