"""The report of the microgrid scheme."""
