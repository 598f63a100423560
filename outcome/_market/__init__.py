"""The peer-to-peer market's results: settlement, the central reference and verification."""
