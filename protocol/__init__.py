"""The runtime that every scheme shares: messages, keys, rounds, drivers and link faults.

Private: only the names that `peerwatt` itself exports are public.
"""
