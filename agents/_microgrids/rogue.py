"""Ways for a party to misbehave, for `--fault rogue:...`. `size` is a standard deviation, per unit."""

import math
from collections.abc import Iterator

import numpy as np

from peerwatt.agents._microgrids.brief import CURRENT, V_FROM, V_TO, Brief, P, Q, TieBrief
from peerwatt.agents._microgrids.link import far_voltage
from peerwatt.protocol._program import Context, Floats, RogueOrder

ROGUE_MODES = ("noise", "plausible_noise")
"""Noise on all five values; or on P and Q, with the rest made to fit the line's equations."""
_DEFAULTS = {"size": 0.1, "until": math.inf}


def rogue_objections(order: RogueOrder) -> Iterator[str]:
    if order.mode not in ROGUE_MODES:
        yield f"unknown mode {order.mode!r}. Use one of {', '.join(ROGUE_MODES)}"
    yield from order.objections(("size",), 1e6)


class RogueParty:
    """With no orders, it leaves every offer as it is."""

    def __init__(self, context: Context, brief: Brief) -> None:
        self._orders, self._base_kva = context.rogue, brief.base_kva
        self._random = np.random.default_rng(context.seed)

    def distort(self, round: int, tie: TieBrief, values: Floats) -> Floats:
        for order in self._orders:
            options = _DEFAULTS | {name: float(text) for name, text in order.options.items()}
            if order.round <= round <= options["until"] and tie.peer in (order.targets or (tie.peer,)):
                noisy = values + self._random.normal(0, options["size"], values.shape)
                values = noisy if order.mode == "noise" else self._made_plausible(noisy, values[V_FROM], tie)
        return values

    def _made_plausible(self, x: Floats, voltage: Floats, tie: TieBrief) -> Floats:
        loading = np.hypot(x[P], x[Q]) / np.sqrt(voltage) * self._base_kva / tie.rating_kva
        x[[P, Q]] /= np.maximum(loading, 1)
        x[V_FROM], x[CURRENT] = voltage, (x[P] ** 2 + x[Q] ** 2) / voltage
        x[V_TO] = far_voltage(x, tie.impedance(self._base_kva))
        return x
