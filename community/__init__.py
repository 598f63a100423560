"""A real community: its host and members, their files and results, and settlement.

Private: only the names that `peerwatt` itself exports are public.
"""
