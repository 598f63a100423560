"""Residual balancing (He, Yang and Wang, 2000), as far as all the penalty rules have it in common.

A penalty rises where the price moves and the power does not follow, and falls the other way round. Each rule
has its own measure of the two moves, and its own bounds.
"""

from peerwatt.protocol._program import Flags, Floats

_RATIO = 3  # Lower balances more closely. Higher keeps a penalty from chasing every swing.


def outweighs(move: Floats, other: Floats, noise: Floats | float = 0.0) -> Flags:
    return move > _RATIO * other + noise


def largest_factor(rounds: int, slowing: int, *, extra: float = 1.0, least: float = 1.0) -> float:
    """By which a penalty may change. Its `extra` is halved after `slowing` rounds, so that ADMM converges."""
    age = rounds / slowing
    return least + extra / (1 + age * age)
