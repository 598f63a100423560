"""Turning a scenario into running participants: provisioning, launching, containers and soak runs.

Private: only the names that `peerwatt` itself exports are public.
"""
