"""What runs inside an agent: devices, local problems and trading algorithms.

Private: only the names that `peerwatt` itself exports are public.
"""
