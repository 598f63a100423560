"""The variants of ADMM. Each sets the links' penalties, and may move their state between rounds.

A variant uses only numbers that both ends of a link hold, and treats the two ends alike.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from peerwatt.agents._market.adaptive import adaptive
from peerwatt.agents._market.fast import fast
from peerwatt.agents._market.link_step import LinkState, LinkTerms, Rows
from peerwatt.protocol._market.trading import Terms
from peerwatt.protocol._program import Floats


class Algorithm(Protocol):
    penalty: Floats
    relaxation: float

    def advance(self, before: LinkState, after: LinkState) -> LinkState:
        """Learns from a link step. Returns the state that the next offers answer to."""

    def rows(self, kept: list[int]) -> Any: ...


@dataclass
class Plain(Rows):
    """One fixed penalty."""

    penalty: Floats
    relaxation: float = 1.0

    def advance(self, before: LinkState, after: LinkState) -> LinkState:
        return after


def make_algorithm(terms: Terms, link: LinkTerms, start: LinkState) -> Algorithm:
    if terms.algorithm == "adaptive":
        return adaptive(terms, link, start)
    # With many partners each trade is small, and so is the imbalance that has to move its price.
    crowding = np.maximum(np.sqrt(link.partners), 0.3 * link.partners)
    penalty = terms.penalty or crowding * terms.price_scale / terms.power_scale
    penalties = penalty * np.ones_like(start.trade)
    return fast(penalties, start) if terms.algorithm == "fast_admm" else Plain(penalties)
