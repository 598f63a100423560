"""The registry of kinds, and the owners' tables that are made from it."""

import importlib
import sys
from collections.abc import Callable, Iterator
from types import GenericAlias
from typing import Any, TypeVar, cast, get_args

import numpy as np
from pydantic import create_model

from peerwatt.devices._device import Device, Group, Reach
from peerwatt.protocol._program import Floats
from peerwatt.schema._rules import Loc
from peerwatt.schema._values import Horizon, Section

_REGISTRY = {
    "load": "_load:Load",
    "flexible_load": "_flexible_load:FlexibleLoad",
    "pv": "_renewable:Renewable",
    "wind": "_renewable:Renewable",
    "generator": "_generator:Generator",
    "battery": "_storage:Battery",
    "vehicle": "_vehicle:Vehicle",
    "custom": "_custom:CustomDevice",
    "shiftable_load": "_shiftable_load:ShiftableLoad",
    "heat_pump": "_heat_pump:HeatPump",
    "forecast_error": "_forecast_error:ForecastError",
}
"""By the key of the kind's table. Results list devices in this order, so a new kind goes last."""

KINDS: dict[str, type[Device]] = {
    key: getattr(importlib.import_module(f"peerwatt.devices.{module}"), name)
    for key, (module, name) in ((key, place.split(":")) for key, place in _REGISTRY.items())
}
D = TypeVar("D", bound=Device)
P = TypeVar("P", bound="Portfolio")


class Portfolio(Section):
    """One owner's devices."""

    def devices(self) -> Iterator[tuple[str, str, Device]]:
        """Each device's name (such as `pv_0`), kind and data."""
        for kind in KINDS:
            for number, device in enumerate(getattr(self, kind)):
                yield f"{kind}_{number}", kind, device

    def devices_of(self, kind: type[D]) -> list[D]:
        return [device for _, _, device in self.devices() if isinstance(device, kind)]

    def size_kw(self) -> float:
        """The most that its devices can draw or deliver, whichever is larger. Zero if that is not known."""
        reaches = [(device.cost_group, device.reach() or Reach()) for _, _, device in self.devices()]
        groups = [[reach for own, reach in reaches if own == group] for group in get_args(Group)]
        return max(sum(sum(reach[side] for reach in group) for group in groups) for side in (0, 1)) or 0.0

    def idle_injection(self, horizon: Horizon) -> Floats:
        """[intervals, 2]: its kW and kvar when nobody steers its devices."""
        total = np.zeros((horizon.intervals, 2))
        for _, _, device in self.devices():
            for column, power in enumerate(device.idle_injection(horizon)):
                total[:, column] += power
        return total


def with_devices(variant: Callable[[type[Device]], type[Device]]) -> Callable[[type[P]], type[P]]:
    """Gives an owner's table a list of each kind. `variant` is what the owner's scheme makes of a kind."""

    def decorate(owner: type[P]) -> type[P]:
        variants = {kind: variant(kind) for kind in KINDS.values()}
        lists: Any = {key: (GenericAlias(tuple, (variants[kind], ...)), ()) for key, kind in KINDS.items()}
        about: Any = {"__base__": owner, "__module__": owner.__module__, "__doc__": owner.__doc__}
        return cast(type[P], create_model(owner.__name__, **about, **lists))

    return decorate


def extended(kind: type[Device], keys: Any) -> type[Device]:
    """The kind with a scheme's further keys. It gets a name beside them, so that scenarios can be pickled."""
    name = keys.__name__ + kind.__name__
    about: Any = {"__base__": (keys, kind), "__module__": keys.__module__}
    setattr(sys.modules[keys.__module__], name, made := create_model(name, **about))
    return cast(type[Device], made)


def device_loc(name: str) -> Loc:
    """Where a device stands in its owner's table: `pv_0` is entry 0 of `pv`."""
    kind, _, number = name.rpartition("_")
    return kind, int(number)
