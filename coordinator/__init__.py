"""The supervisor: detection, evidence and decisions.

Private: only the names that `peerwatt` itself exports are public.
"""
