"""Readers of other tools' files: chains, rewards and traces."""
