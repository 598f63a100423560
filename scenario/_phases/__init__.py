"""The scenario of real-time phase balancing."""
