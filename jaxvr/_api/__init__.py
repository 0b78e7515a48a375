"""The entry points: thin, over one driver."""
