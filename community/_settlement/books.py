"""A day as it is billed, by either method, and whole cents that add up."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from peerwatt.community._settlement.day import MarketDay
from peerwatt.outcome._market.physics import FeederState
from peerwatt.protocol._program import Floats

RETAILER, OPERATOR = "retailer", "operator"


@dataclass(frozen=True)
class BilledDay:
    market: MarketDay
    metered_kw: Floats
    """NaN where there is no reading. The schedule then stands until there is one."""
    cents: Mapping[str, Sequence[int]]
    """What each member pays, item by item."""
    receipts: Mapping[str, int]
    """The cents that go to others than the members. They add up to what the members pay."""
    totals: Mapping[str, Floats]
    """[members]: the figures that a statement adds up over its days."""
    columns: Mapping[str, Floats]
    """What a statement shows for each interval. One that is the same for all members is [intervals]."""

    @cached_property
    def state(self) -> FeederState | None:
        return self.market.flow(known_kw(self.market, self.metered_kw))

    @property
    def breaches(self) -> list[str]:
        return self.market.breaches(self.state)


def known_kw(day: MarketDay, metered_kw: Floats) -> Floats:
    return np.where(np.isnan(metered_kw), day.scheduled_kw, metered_kw)


def apportioned(amounts: Sequence[float]) -> list[int]:
    """Whole numbers, each less than 1 from its amount, that add up to the amounts' rounded sum."""
    whole = [math.floor(amount) for amount in amounts]
    largest_rest_first = sorted(range(len(whole)), key=lambda at: whole[at] - amounts[at])
    for at in largest_rest_first[: round(math.fsum(amounts)) - sum(whole)]:
        whole[at] += 1
    return whole


class RunningCents:
    """Rounds each day with what the days before it have left over, so that no rounding builds up."""

    def __init__(self) -> None:
        self._left: dict[str, float] = {}

    def of(self, ids: Sequence[str], amounts: Floats) -> list[int]:
        due = [
            self._left.get(id, 0.0) + 100 * amount for id, amount in zip(ids, amounts.tolist(), strict=True)
        ]
        cents = apportioned(due)
        self._left.update(zip(ids, np.subtract(due, cents).tolist(), strict=True))
        return cents
