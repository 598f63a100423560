"""The network manager of the peer-to-peer market."""
