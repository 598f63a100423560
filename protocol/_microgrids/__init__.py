"""The messages of the microgrid scheme."""
