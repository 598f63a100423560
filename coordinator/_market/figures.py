"""Works out the figures of a report, and how far two accounts of them may differ."""

from functools import lru_cache
from zlib import crc32

import numpy as np

from peerwatt.protocol._market import columns as column
from peerwatt.protocol._market.trading import NetworkAnswer, Terms
from peerwatt.protocol._program import Flags, Floats

_CURVATURE, _ROUNDING = 1e-4, 1e-9
"""The relative errors of a solver and of a sum. More spares honest agents, and lets larger lies pass."""


@lru_cache(maxsize=64)
def objection_code(objections: bytes) -> int:
    return 2 * crc32(objections) + (objections[0] & 1 if objections else 0)


def slack(price_move: Floats, power_move: Floats, accuracy: Floats | float) -> Floats:
    """How far below zero a solver's error may take an agent's slope."""
    moved = np.sqrt(np.abs(price_move)) + np.sqrt(np.abs(power_move))
    # Agents solve roughly while they are far from agreement.
    rough = np.minimum(5 * _CURVATURE * moved, 50 * accuracy)
    allowed: Floats = (accuracy + rough + _CURVATURE * moved) * moved + accuracy**2
    return allowed


def differing(one: Floats, other: Floats) -> Flags:
    """Where two accounts of the same ends disagree by more than the order of a sum can explain."""
    allowed = _ROUNDING * np.abs(one)
    allowed[:, column.SLOPE] = _ROUNDING * (one[:, column.PRICE_MOVE] + one[:, column.POWER_MOVE])
    allowed[:, column.TURN] += _ROUNDING * one[:, column.PRICE_MOVE]
    allowed[:, [column.TAG, column.OBJECTS]] = 0
    differs: Flags = np.abs(one - other) > allowed
    return differs


def fill_motion(figures: Floats, price_change: Floats, power_change: Floats) -> None:
    figures[..., column.SLOPE] = np.vecdot(price_change, power_change)
    figures[..., column.PRICE_MOVE] = np.vecdot(price_change, price_change)
    figures[..., column.POWER_MOVE] = np.vecdot(power_change, power_change)


class NetworkMeter:
    """The figures of agents' links to the network manager. Arrays are [agents, intervals, 2].

    An agent buys the use of the feeder, so its power on this link is minus its injection.
    """

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._last: tuple[Floats, Floats] | None = None

    def read(self, injection: Floats, objects: Floats, asked: NetworkAnswer) -> Floats:
        """`asked` is the answer of the round before, which these injections respond to."""
        terms, count = self._terms, len(injection)
        price = asked.believed(injection).reshape(count, -1) / terms.price_scale
        power = injection.reshape(count, -1) / -terms.power_scale
        figures = np.zeros((count, column.COLUMNS))
        figures[:, column.OBJECTS] = objects
        if self._last:
            fill_motion(figures, price - self._last[0], power - self._last[1])
            figures[:, column.PRICE_GAP] = _gap(
                self._last[0], asked.price.reshape(count, -1) / terms.price_scale
            )
        self._last = price, power
        return figures

    def price_gap(self, answer: NetworkAnswer) -> float:
        """What the next figures will say, given the answer to the last injection."""
        assert self._last
        return float(_gap(self._last[0], answer.price.reshape(1, -1) / self._terms.price_scale).max())


def _gap(believed: Floats, price: Floats) -> Floats:
    gap: Floats = np.abs(believed - price).max(axis=1)
    return gap
