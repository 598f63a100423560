"""A peer-to-peer energy market that runs as real processes over ZeroMQ."""
