"""Central solves, and judging a result.

Private: only the names that `peerwatt` itself exports are public.
"""
