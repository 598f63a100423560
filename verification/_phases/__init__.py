"""The independent checks of phase balancing."""
