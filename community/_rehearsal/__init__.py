"""A whole community in real processes, on a fast clock, with simulated homes behind its members."""
