"""Starting the microgrid scheme."""
