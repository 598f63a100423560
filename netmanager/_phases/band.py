"""What counts as balanced. Requests have the three phases on their last axis."""

from dataclasses import dataclass

import numpy as np

from peerwatt.protocol._program import Floats


def deviation(requests_kw: Floats) -> Floats:
    """Each phase's difference from the mean of the three."""
    return np.asarray(requests_kw - requests_kw.mean(axis=-1, keepdims=True))


def rounding_kw(requests_kw: Floats) -> float:
    """An excess below this is the solvers' rounding."""
    return 1e-6 * max(1.0, float(np.abs(requests_kw).max()))


@dataclass(frozen=True)
class Band:
    """|request − mean| ≤ max(κ · |mean|, floor) on every phase."""

    kappa: float
    floor_kw: float = 0.0

    def width(self, requests_kw: Floats) -> float:
        return max(self.kappa * abs(float(requests_kw.mean())), self.floor_kw)

    def excess(self, requests_kw: Floats) -> float:
        """How far the worst phase lies outside the band."""
        return max(float(np.abs(deviation(requests_kw)).max()) - self.width(requests_kw), 0.0)

    def pieces(self, least_mean: float, most_mean: float) -> list[tuple[float, float]]:
        """The band is the union of linear ones, each `slope · mean + constant` wide.

        These are the pairs (slope, constant) that matter for means in this range. They replace the
        binaries of (5).
        """
        pieces = [(0.0, self.floor_kw)] if self.floor_kw or not self.kappa else []
        if self.kappa and most_mean >= 0:
            pieces.append((self.kappa, 0.0))
        if self.kappa and least_mean < 0:
            pieces.append((-self.kappa, 0.0))
        return pieces
