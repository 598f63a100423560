"""A market that nobody provisions: a host runs the bus and its own participants, and each owner joins."""
