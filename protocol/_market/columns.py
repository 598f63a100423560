"""The numbers that sum up one end of a link in a report. Both ends can work them out.

Prices are in units of the market's price scale and powers in units of its power scale.
"""

from typing import Final

TAG: Final = 0
"""A hash of the signed offer."""
OBJECTS: Final = 1
"""Odd if the agent objected to the round before. The rest is a checksum of the objections that it relayed."""
MSD: Final = 2
"""The mean squared disagreement between the two ends' offers."""
SLOPE: Final = 3
"""Δprice · Δpower since the round before. An honest agent's slopes add up to zero or more."""
PRICE_MOVE: Final = 4
"""‖Δprice‖²."""
POWER_MOVE: Final = 5
"""‖Δpower‖²."""
IMBALANCE: Final = 6
"""Offered less agreed power in the round before, in the interval that the agent named as its worst."""
PRICE_GAP: Final = 7
"""The price residual of the round before."""
TURN: Final = 8
"""Δprice · the Δprice of the round before. Noise makes it negative, and a smooth swing positive."""
COLUMNS: Final = 9
NAMES = ("tag", "objects", "msd", "slope", "price_move", "power_move", "imbalance", "price_gap", "turn")
