"""The independent checks of the peer-to-peer market."""
