"""Tells steady deviations in a member's own favour from a forecast's ordinary errors, which go both ways."""

from collections.abc import Sequence

import numpy as np

from peerwatt.community._settlement.day import Deviation
from peerwatt.protocol._program import Flags, Floats

_NOTICEABLE = 0.02
"""A share of the scheduled energy."""
_ONE_SIDED = 0.9
_LEAST_INTERVALS, _OFTEN = 3, 0.5


def flag(days: Sequence[Deviation]) -> str:
    """Why the member is flagged, or nothing."""
    kwh, network_price = (
        np.concatenate([getattr(day, key) for day in days]) for key in ("kwh", "network_price")
    )
    scheduled = np.concatenate([day.hours * day.scheduled_kw for day in days])
    read = np.concatenate([~np.isnan(day.metered_kw) for day in days])
    priced = np.abs(network_price) > _NOTICEABLE * np.concatenate([np.abs(day.price) for day in days]).mean()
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
        if _is_steady(favour, np.abs(scheduled), when, least=min(_LEAST_INTERVALS, len(kwh))):
            return f"steadily {words}, by {favour[when].sum():,.2f} kWh in {when.sum()} intervals"
    return ""


def _is_steady(favour: Floats, scheduled: Floats, when: Flags, *, least: int) -> bool:
    favour, scheduled = favour[when], scheduled[when]
    often = (favour > _NOTICEABLE / 2 * scheduled + 1e-6).sum() >= max(least, _OFTEN * len(favour))
    one_sided = favour.clip(min=0).sum() >= _ONE_SIDED * np.abs(favour).sum()
    return bool(often and one_sided and favour.sum() > _NOTICEABLE * scheduled.sum())
