"""How the market stops and closes, and the detection of misbehaviour that docs/detection.md explains.

The supervisor, the agents and the network manager all run the same judge.
"""
