"""From sums to intervals: analyses, checks and stopping rules."""
