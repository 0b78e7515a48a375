"""Queueing networks as analysts describe them, and their lowering to the engine's models."""
