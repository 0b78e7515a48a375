"""Compiled kernels, and the host code that feeds them."""
