"""How participants agree to stop, and how they judge each other: closing, detection and the supervisor.

Private: only the names that `peerwatt` itself exports are public.
"""
