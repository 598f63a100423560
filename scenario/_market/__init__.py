"""The peer-to-peer market: its scenario, and what follows from that alone."""
