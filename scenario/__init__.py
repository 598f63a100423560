"""The schema of a scenario, its loading and the built-in cases.

Private: only the names that `peerwatt` itself exports are public.
"""
