"""Questions: from sums over the paths to a value and its error."""
