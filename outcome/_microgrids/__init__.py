"""What comes out of a run of the microgrid scheme."""
