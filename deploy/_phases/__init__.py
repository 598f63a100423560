"""Starting phase balancing."""
