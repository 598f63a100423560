"""The figures by which ways of operating a community are compared. docs/results.md defines them."""

from collections.abc import Sequence

import numpy as np

from peerwatt.protocol._program import Floats

INDICATORS = ("self_sufficiency", "self_consumption", "peak_kw", "peak_export_kw", "fairness")
_NOISE = 1e-5
"""A sum below this share of the largest power is a solver's rounding."""


def indicators(
    meter_kw: Floats, generation_kw: Floats, savings: Sequence[float] | None, shared_kw: Floats | None = None
) -> dict[str, float | None]:
    """`meter_kw` and `generation_kw` are [members, intervals], and feeding in is positive.

    `savings` are each member's against trading with no peers, if those are known. `shared_kw` is what the
    members pass to each other in each interval: zero with no trading, and by default all that they could.
    """
    fed, drawn = np.maximum(meter_kw, 0).sum(axis=0), np.maximum(-meter_kw, 0).sum(axis=0)
    shared = np.minimum(np.minimum(fed, drawn), np.inf if shared_kw is None else shared_kw)
    generated = float(generation_kw.sum())
    consumed, kept = generated - float(meter_kw.sum()), generated - float((fed - shared).sum())
    noise = _NOISE * float(np.abs(meter_kw).max(initial=0))
    shares = [min(max(kept / whole, 0.0), 1.0) if whole > noise else None for whole in (consumed, generated)]
    peaks = [float(net.max(initial=0)) for net in (drawn - fed, fed - drawn)]
    return dict(zip(INDICATORS, (*shares, *peaks, _jain(savings)), strict=True))


def _jain(savings: Sequence[float] | None) -> float | None:
    gains = np.maximum([] if savings is None else savings, 0)
    return float(gains.sum() ** 2 / (len(gains) * (gains @ gains))) if gains.any() else None
