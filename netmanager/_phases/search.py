"""How the operator moves its signals. Each rule yields the next signal and then reads the book.

The three signals always sum to zero, as they do under (1c), so they are a point in a plane. Offers rise
with their signal, so each round's answers show on which side of a line the balancing signal lies.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from peerwatt.netmanager._phases.book import Book, deviation
from peerwatt.protocol._program import Floats

_HEXAGON = np.array([[1, -1, 0], [1, 0, -1], [0, 1, -1], [-1, 1, 0], [-1, 0, 1], [0, -1, 1]], dtype=float)
"""The corners of the signals of which none is larger than one."""
_SIDES = np.vstack([np.eye(3), -np.eye(3)])
_LAST_ROUNDS = 4
"""With so few rounds left and no balance yet, the search gives up precision and only pushes."""


@dataclass(frozen=True)
class SearchLimits:
    price: float
    """A typical price: where the search starts to look."""
    cap: float
    rounds: int
    tolerance: float

    def capped(self, signals: Floats) -> Floats:
        """Each interval's three, scaled down together."""
        return np.asarray(signals * self.cap / np.maximum(abs(signals).max(axis=-1, keepdims=True), self.cap))


def fixed_step(book: Book, limits: SearchLimits, step: float) -> Iterator[Floats]:
    """(1c): each signal moves by the step times its phase's shortfall from the mean."""
    if not book.choices:
        yield np.zeros(3)
    while not book.balanced:
        yield limits.capped(book.signals[-1] - step * deviation(book.offered_kw[-1]))


def cutting_plane(book: Book, limits: SearchLimits) -> Iterator[Floats]:
    """Where no signal balances, a second search finds the lowest signal that comes as near."""
    if not book.choices:
        yield np.zeros(3)
    yield from _Search(book, limits, book.rounding_kw).signals()
    if not book.balanced:
        yield from _Search(book, limits, 1.0005 * book.best.excess_kw).signals()


class _Search:
    """Looks for the lowest signal at which no phase is more than `allowed_kw` outside the band."""

    def __init__(self, book: Book, limits: SearchLimits, allowed_kw: float) -> None:
        self._book, self._limits, self._allowed_kw = book, limits, allowed_kw
        self._centre = book.signals[-1]

    def signals(self) -> Iterator[Floats]:
        yield from self._halve(patience=2)
        yield from self._push()
        if (1 + 2 * self._limits.tolerance) * self._price(self._centre) < self._paid < np.inf:
            # The region may be a long thin strip, which was left too soon.
            yield from self._halve(patience=8)
            yield from self._push()

    def _halve(self, patience: int) -> Iterator[Floats]:
        """Asks at the centre of the region that is left, until so many cuts in a row find it narrow."""
        reach, narrow = self._limits.price, 0
        while narrow < patience and (self._paid < np.inf or self._rounds_left > _LAST_ROUNDS):
            region = self._region()
            if len(region) < 3 or self._paid <= (1 + self._limits.tolerance) * min(map(self._price, region)):
                return
            while reach < self._limits.cap and not _holds_well(reach, region):
                reach *= 3
            near = _within(reach, region)
            self._centre = _centroid(near)
            yield self._centre
            direction = self._shortfall(-1)
            width = np.ptp(near @ direction) / max(float(np.linalg.norm(direction)), self._book.rounding_kw)
            narrow = narrow + 1 if width <= self._limits.tolerance * self._size else 0

    def _push(self) -> Iterator[Floats]:
        """Just at the balancing signal the marginal agents are indifferent. A little beyond, they offer."""
        cap, step = self._limits.cap, self._limits.tolerance * self._size / 2
        towards = self._centre if self._centre.any() else -deviation(self._book.requests_kw)
        low, middle, high = np.argsort(towards, kind="stable")
        side = 1 if towards[middle] >= 0 else -1
        while True:
            if self._rounds_left <= 2:
                step = 3 * cap
            for sign in (side, -side) if abs(self._centre[middle]) < step else (side,):
                outwards = np.zeros(3)
                outwards[[low, middle, high]] = (-2, 1, 1) if sign > 0 else (-1, -1, 2)
                signal = self._limits.capped(self._centre + step * outwards)
                if self._paid <= self._price(signal):
                    return
                yield signal
                if self._book.choices[-1].excess_kw <= self._allowed_kw:
                    return
            if step >= 3 * cap:
                return
            step *= max(3, (3 * cap / step) ** (2 / max(self._rounds_left, 2)))

    @property
    def _rounds_left(self) -> int:
        return self._limits.rounds - len(self._book.choices)

    @property
    def _size(self) -> float:
        return max(float(np.abs(self._centre).max()), 0.01 * self._limits.price)

    @property
    def _paid(self) -> float:
        """The least payment so far for a balance that is good enough."""
        best = self._book.best
        return best.payment if best.excess_kw <= 1.001 * self._allowed_kw else np.inf

    def _price(self, signal: Floats) -> float:
        """About what balancing pays at this signal: it does not depend on who is accepted."""
        return max(float(signal @ self._needed(signal, self._book.requests_kw)), 0.0)

    def _shortfall(self, number: int) -> Floats:
        return self._needed(self._book.signals[number], self._book.offered_kw[number])

    def _needed(self, signal: Floats, requests_kw: Floats) -> Floats:
        """The change that would take these requests to the corner of the band that is cheapest to reach."""
        width = self._book.band.width(requests_kw) + self._allowed_kw
        corner = _HEXAGON[np.argmin(_HEXAGON @ (signal if signal.any() else -requests_kw))]
        return np.asarray(width * corner - deviation(requests_kw))

    def _region(self) -> Floats:
        region = self._limits.cap * _HEXAGON
        for number, signal in enumerate(self._book.signals):
            direction = self._shortfall(number)
            region = _cut(region, -direction, -float(direction @ signal))
        return np.asarray(region)


def _cut(polygon: Floats, normal: Floats, limit: float) -> Floats:
    """The part of a convex polygon in which normal · point ≤ limit."""
    beyond = polygon @ normal - limit
    corners = []
    for this, last in zip(range(len(polygon)), range(-1, len(polygon) - 1), strict=True):
        if beyond[this] * beyond[last] < 0:
            share = beyond[last] / (beyond[last] - beyond[this])
            corners.append(polygon[last] + share * (polygon[this] - polygon[last]))
        if beyond[this] <= 0:
            corners.append(polygon[this])
    return np.array(corners, dtype=float).reshape(-1, 3)


def _within(reach: float, polygon: Floats) -> Floats:
    for side in _SIDES:
        polygon = _cut(polygon, side, reach)
    return polygon


def _holds_well(reach: float, polygon: Floats) -> bool:
    near = _within(reach, polygon)
    return len(near) >= 3 and bool(np.abs(_centroid(near)).max() <= 0.7 * reach)


def _centroid(polygon: Floats) -> Floats:
    spokes = polygon[1:] - polygon[0]
    areas = np.linalg.norm(np.cross(spokes[:-1], spokes[1:]), axis=1)
    if not areas.sum() > 0:
        return np.asarray(polygon.mean(axis=0))
    return np.asarray(polygon[0] + areas @ (spokes[:-1] + spokes[1:]) / (3 * areas.sum()))
