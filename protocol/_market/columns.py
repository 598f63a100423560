"""The numbers that sum up one end of a link in a report. Both ends can work them out.

Prices are in units of the market's price scale and powers in units of its power scale. The price is
the offered marginal price, and the power is what that offers on the link.

On the link to the manager, the price is price + penalty × (injection − target) from the last answer, and the
power is minus the injection. `OBJECTS` is the injection's `objects`, and `PRICE_GAP` compares that price with
the answer's. `TAG`, `MSD`, `IMBALANCE` and `TURN` are zero, as is the manager's whole end.
"""

from typing import Final

TAG: Final = 0
"""The 6-byte BLAKE2b of the offer's statement and signature, as a little-endian integer."""
OBJECTS: Final = 1
"""2 × the CRC-32 of the offer's `objections`, plus 1 if the agent itself objected to the round before."""
MSD: Final = 2
"""The mean squared disagreement between the two ends' offers."""
SLOPE: Final = 3
"""Δprice · Δpower since the round before. An honest agent's slopes add up to zero or more."""
PRICE_MOVE: Final = 4
"""‖Δprice‖²."""
POWER_MOVE: Final = 5
"""‖Δpower‖²."""
IMBALANCE: Final = 6
"""Offered less agreed power in the round before, in the offer's interval `worst`. For −1, the largest."""
PRICE_GAP: Final = 7
"""The price residual: the largest |link price − price| in the round before."""
TURN: Final = 8
"""Δprice · the Δprice of the round before. Noise makes it negative, and a smooth swing positive."""
COLUMNS: Final = 9
NAMES = ("tag", "objects", "msd", "slope", "price_move", "power_move", "imbalance", "price_gap", "turn")
