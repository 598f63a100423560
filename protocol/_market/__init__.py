"""The peer-to-peer market's messages."""
