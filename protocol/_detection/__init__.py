"""Misbehaviour detection: what is reported, and how it is judged. docs/detection.md explains the method.

It lives here because the supervisor, the agents and the network manager all run the same judge.
"""
