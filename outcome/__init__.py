"""What comes out: result files, bills, the central reference, verification and the report.

Private: only the names that `peerwatt` itself exports are public.
"""
