"""What scenarios and devices are written with: sections, series, rules and errors.

Private: only the names that `peerwatt` itself exports are public.
"""
