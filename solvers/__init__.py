"""The solvers, each behind a wrapper that checks its answers, and what they read of cvxpy.

Private: only the names that `peerwatt` itself exports are public.
"""
