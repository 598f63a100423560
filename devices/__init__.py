"""The kinds of device, one to a file. `_kinds.py` lists them.

Private: only the names that `peerwatt` itself exports are public.
"""
