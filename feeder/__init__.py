"""A network as all other code sees it: its buses, lines and phases, and the matrices made from them.

Private: only the names that `peerwatt` itself exports are public.
"""
