"""Variance reduction methods, one to a file."""
