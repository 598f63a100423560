"""Starting a peer-to-peer market."""
