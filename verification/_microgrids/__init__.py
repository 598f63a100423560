"""The independent checks of the microgrid scheme."""
