"""The report of phase balancing."""
