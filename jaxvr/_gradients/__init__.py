"""Derivatives of long-run averages."""
