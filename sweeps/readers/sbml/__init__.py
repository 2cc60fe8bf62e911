"""Reads SBML and Antimony files as sweepax models."""
