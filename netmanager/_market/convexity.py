"""Whether the feeder's limits, linearised at a schedule, bound what every other schedule could earn.

On a radial feeder the AC equations are linear but for the lines' losses, which are convex. So the tangent is
a bound if the prices put a cost on the losses in every line: the schedule is then also the best one of the
conic relaxation. Where they reward losses, as behind an upper voltage limit, a schedule that loses more may
be cheaper. On a meshed feeder, or on single phases, no such argument is known to us.
"""

import numpy as np

from peerwatt.feeder._branches import Branches
from peerwatt.netmanager._powerflow import LOADING_TOLERANCE
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.scales import price_scale
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._values import spread

_UNPRICED = 1e-5
"""Of the price scale. Less is a solver's rounding."""


def only_local(scenario: MarketScenario, prices: Floats, loading: Floats) -> bool:
    """`prices` are `BusPrices.columns`, and `loading` is [intervals, lines]."""
    if (feeder := scenario.managed_feeder) is None:
        return False
    noise = _UNPRICED * price_scale(scenario)
    if feeder.by_phase or not feeder.network.is_radial:
        return bool(np.abs(prices).max() > noise)
    lines = Branches(feeder.network)
    at_lines = (prices[:, lines.from_bus] + prices[:, lines.to_bus]) / 2
    active, reactive, of_voltage = at_lines.transpose(2, 0, 1)[:3]
    active = active - spread(scenario.loss_price or 0.0, len(prices))[:, None]
    reward = (active * lines.impedance.real + reactive * lines.impedance.imag) / np.abs(lines.impedance)
    # A full line's own rating charges for its losses.
    full = (np.nan_to_num(loading) > 1 - LOADING_TOLERANCE) & (of_voltage <= noise)
    return bool((reward[~full & ~lines.ideal] > noise).any())
