"""Where an agent stood after each round, kept for `run --trace`.

A trace shows private offers and costs. So neither the request for one nor the trace is a field of the brief
or of the output. A community passes on only those, so its host can neither ask for a trace nor be sent one.
"""

import base64
import zlib
from typing import NamedTuple, Self

import numpy as np

from peerwatt.agents._market.agreement import Checkpoint
from peerwatt.agents._market.brief import AgentBrief
from peerwatt.agents._market.links import signed_prices
from peerwatt.protocol._program import Floats

TRACE = "trace"
"""The key, beside those of the brief and of the output."""


class Snapshot(NamedTuple):
    """Arrays end in [intervals]."""

    device_cost: float
    injection: Floats
    """kW and kvar."""
    marginal_price: Floats
    network_price: Floats
    """Of a kW and of a kvar."""
    sold: Floats
    """A row for each link of its brief, also for one that is lost."""
    price: Floats

    def packed(self) -> str:
        numbers = np.concatenate([np.ravel(part) for part in self]).astype("<f8")
        return base64.b64encode(zlib.compress(numbers.tobytes(), 1)).decode()

    @classmethod
    def unpacked(cls, text: str, intervals: int) -> Self:
        numbers = np.frombuffer(zlib.decompress(base64.b64decode(text)), "<f8")
        rows = numbers[1:].reshape(-1, intervals)
        sold, price = np.split(rows[5:], 2)
        return cls(float(numbers[0]), rows[:2], rows[2], rows[3:5], sold, price)


def snapshot(brief: AgentBrief, point: Checkpoint) -> Snapshot:
    """As the agent would sign and report it, if the market closed on this round."""
    plan, rows = point.plan, {link.partner: row for row, link in enumerate(brief.links)}
    trades = np.zeros((2, len(rows), brief.terms.intervals))
    prices = signed_prices(brief, point.partners, point.state, point.link_terms)
    trades[:, [rows[partner] for partner in point.partners]] = point.state.trade, prices
    peak_charge = brief.agent.peak_price * max(-float(plan.injection[:, 0].min()), 0.0)
    return Snapshot(
        plan.cost() - peak_charge, plan.injection.T, plan.mean_marginal, point.network_price.T, *trades
    )
