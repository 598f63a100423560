"""The messages of phase balancing."""
