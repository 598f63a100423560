"""Results of phase balancing."""
