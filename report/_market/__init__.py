"""The report of the peer-to-peer market."""
