"""Other people's files: tables, meter exports and networks.

Private: only the names that `peerwatt` itself exports are public.
"""
