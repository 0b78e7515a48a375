"""What users keep: results, checkpoints, and tables of them."""
