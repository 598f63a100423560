"""Sums up both ends of each of an agent's links, round by round. Arrays are [2, links, intervals]."""

from collections.abc import Sequence

import numpy as np

from peerwatt.coordinator._market.figures import fill_motion
from peerwatt.coordinator._market.stopping import Residuals
from peerwatt.protocol._market.columns import COLUMNS, IMBALANCE, MSD, PRICE_GAP, TURN
from peerwatt.protocol._market.trading import Terms
from peerwatt.protocol._program import Floats


class LinkMeter:
    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._partners: tuple[str, ...] = ()
        self._last: list[Floats] = []
        self.worst, self.imbalance_kw, self.price_gap = -1, 0.0, 0.0
        """Our own residuals in the last round, as the next figures will show them."""

    def read(self, partners: tuple[str, ...], residuals: Residuals, named: Sequence[int]) -> Floats:
        """[2, links, columns], without tags and objections. `named` is each partner's worst interval."""
        terms = self._terms
        price, power = residuals.marginals / terms.price_scale, residuals.offers / terms.power_scale
        figures = np.zeros((2, len(partners), COLUMNS))
        disagreement = power[0] + power[1]
        figures[:, :, MSD] = np.vecdot(disagreement, disagreement) / terms.intervals
        if not self._last:
            change = np.zeros_like(price)
        else:
            last_price, last_power, last_left, last_gap, last_change = self._rows_left(partners)
            change = price - last_price
            fill_motion(figures, change, power - last_power)
            figures[:, :, TURN] = np.vecdot(change, last_change)
            figures[0, :, IMBALANCE] = last_left[0, :, self.worst] / terms.power_scale
            figures[1, :, IMBALANCE] = _at(last_left[1], named) / terms.power_scale
            figures[:, :, PRICE_GAP] = last_gap
        price_gap = residuals.price_gaps.max(axis=2) / terms.price_scale
        self._partners, self._last = partners, [price, power, residuals.left, price_gap, change]
        self.worst = int(residuals.imbalance.argmax())
        self.imbalance_kw, self.price_gap = residuals.imbalance[self.worst], price_gap[0].max(initial=0)
        return figures

    def _rows_left(self, partners: tuple[str, ...]) -> list[Floats]:
        if partners == self._partners:
            return self._last
        left = set(partners)
        kept = [row for row, partner in enumerate(self._partners) if partner in left]
        return [array[:, kept] for array in self._last]


def _at(off: Floats, named: Sequence[int]) -> Floats:
    """An agent that names no interval is given the benefit of the doubt."""
    at = np.array(named, dtype=np.intp)
    picked: Floats = off[np.arange(len(at)), at]
    return np.where(at < 0, np.abs(off).max(axis=1), picked) if -1 in named else picked
