"""Result folders, and what goes into them.

Private: only the names that `peerwatt` itself exports are public.
"""
