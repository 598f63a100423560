"""A peer-to-peer energy market that runs as real processes over ZeroMQ."""

__version__ = "0.1.0"
