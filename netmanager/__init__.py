"""What runs inside a network operator: feeder physics, and limits turned into prices.

Private: only the names that `peerwatt` itself exports are public.
"""
