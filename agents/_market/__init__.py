"""The agent of the peer-to-peer market."""
