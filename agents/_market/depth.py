"""What an agent expects its peers to pay if it changes its sales, from the prices that it has seen.

A price-taker would swap its modes for a difference in price that its own trades have made. So the agent
remembers its sale and the price wherever the market has come to rest. A sale stops growing where the price
falls, so between two such points it expects the price of the one that is nearer to no trade. Beyond them it
hopes that the price holds for a little more, and then expects the retailer's.
"""

from dataclasses import dataclass

import numpy as np

from peerwatt.protocol._program import Floats

_REMEMBERED = 4  # More points know the market better, and more of them are out of date.


@dataclass(frozen=True)
class Demand:
    """A price that falls in steps as the sale grows. Purchases are negative sales."""

    edges: Floats
    """[intervals, steps + 1], in kW."""
    prices: Floats
    """[intervals, steps]"""

    def earned(self, sale: Floats) -> Floats:
        """[intervals, any]: in an hour, and up to a constant."""
        within = np.clip(sale[:, :, None], self.edges[:, None, :-1], self.edges[:, None, 1:])
        return np.asarray((within @ self.prices[:, :, None])[:, :, 0])

    def taken_at(self, price: Floats) -> Floats:
        """[intervals, 1]: the sale at which the price falls to this."""
        return np.take_along_axis(self.edges, (self.prices > price[:, None]).sum(axis=1)[:, None], axis=1)


class Depth:
    def __init__(self, most_kw: float) -> None:
        self._most_kw = most_kw
        self._seen: list[Floats] = []

    def demand(self, sale: Floats, price: Floats, limits: Floats, hope_kw: float, remember: bool) -> Demand:
        """`limits` are the lowest and the highest price that it expects."""
        low, high = np.minimum(limits[0], price), np.maximum(limits[1], price)
        guess = np.array([0 * sale, (price + np.where(sale > 0, high, low)) / 2])
        points = [np.array([sale, price]), *self._seen]
        self._seen = points[:_REMEMBERED] if remember else self._seen
        sales, prices = np.array([*points, guess]).transpose(1, 2, 0)
        # A newer point overrules one at about the same sale, and one that has the price rise with the sale.
        for older in range(1, sales.shape[1]):
            more, dearer = sales[:, [older]] - sales[:, :older], prices[:, [older]] - prices[:, :older]
            close = np.abs(more) < 1e-3 * self._most_kw
            stale = (close | (np.sign(more) * dearer > 0.02 * (high - low)[:, None])).any(axis=1)
            sales[stale, older], prices[stale, older] = sale[stale], price[stale]
        order = np.argsort(sales, axis=1, kind="stable")
        sales, prices = (np.take_along_axis(part, order, axis=1) for part in (sales, prices))
        between = np.where(sales[:, :-1] + sales[:, 1:] > 0, prices[:, :-1], prices[:, 1:])
        first, last, beyond = sales[:, :1], sales[:, -1:], np.array([hope_kw, 2 * self._most_kw])
        edges = np.column_stack([first - beyond[::-1], sales, last + beyond])
        steps = np.column_stack([high, prices[:, 0], between, prices[:, -1], low])
        return Demand(edges, -np.sort(-steps, axis=1))
