"""The results of a community's market: the host's, and each member's own."""
