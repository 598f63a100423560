"""Tells steady deviations in a member's own favour from a forecast's ordinary errors, which go both ways."""

import numpy as np

from peerwatt.protocol._program import Flags, Floats

_NOTICEABLE = 0.02
"""A share of the scheduled energy."""
_ONE_SIDED = 0.9
_LEAST_INTERVALS, _OFTEN = 3, 0.5


def flag(scheduled: Floats, metered: Floats, network_price: Floats, typical_price: float) -> str:
    """Why the member is flagged, or nothing. The energies are in kWh, and NaN where there is no reading."""
    kwh, read = np.nan_to_num(metered - scheduled), ~np.isnan(metered)
    priced = np.abs(network_price) > _NOTICEABLE * typical_price
    for words, favour, when in (
        ("delivers less, or draws more, than it has scheduled", -kwh, read),
        ("delivers less than it has scheduled", -kwh, read & (scheduled > 0)),
        ("draws more than it has scheduled", -kwh, read & (scheduled < 0)),
        (
            "deviates in the direction that the network prices charge for",
            kwh * np.sign(network_price),
            read & priced,
        ),
    ):
        if _is_steady(favour, np.abs(scheduled), when):
            return f"steadily {words}, by {favour[when].sum():,.2f} kWh in {when.sum()} intervals"
    return ""


def _is_steady(favour: Floats, scheduled: Floats, when: Flags) -> bool:
    favour, scheduled = favour[when], scheduled[when]
    often = (favour > _NOTICEABLE / 2 * scheduled + 1e-6).sum() >= max(_LEAST_INTERVALS, _OFTEN * len(favour))
    one_sided = favour.clip(min=0).sum() >= _ONE_SIDED * np.abs(favour).sum()
    return bool(often and one_sided and favour.sum() > _NOTICEABLE * scheduled.sum())
