"""Modelling languages, read into event models without running any of their text."""
