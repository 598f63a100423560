"""Each device, stated once in cvxpy for the agents, the central reference and `verify` alike."""

from collections.abc import Callable
from importlib.metadata import entry_points
from typing import Any

from peerwatt.agents._devices import demand, storage, supply
from peerwatt.agents._devices.model import DeviceModel, with_reactive_range
from peerwatt.scenario._common import Horizon
from peerwatt.scenario._devices import Battery, CustomDevice, Generator, Portfolio, Renewable
from peerwatt.scenario._errors import InputError, Problem

PLUGIN_GROUP = "peerwatt.devices"


def _custom(spec: CustomDevice, horizon: Horizon) -> DeviceModel:
    """A package registers `function(settings: dict, horizon: Horizon) -> DeviceModel` as an entry point."""
    plugins = entry_points(group=PLUGIN_GROUP)
    if spec.kind not in plugins.names:
        known = ", ".join(sorted(plugins.names)) or "none"
        remedy = f"Install the package that registers it under {PLUGIN_GROUP} (installed: {known})"
        raise InputError(Problem("", "custom.kind", f"no device is called {spec.kind!r}", remedy))
    model: DeviceModel = plugins[spec.kind].load()(dict(spec.model_extra or {}), horizon)
    return model


_BUILDERS: dict[str, Callable[[Any, Horizon], DeviceModel]] = {
    "load": demand.load,
    "flexible_load": demand.flexible_load,
    "pv": supply.renewable,
    "wind": supply.renewable,
    "generator": supply.generator,
    "battery": storage.battery,
    "vehicle": storage.vehicle,
    "custom": _custom,
}


def build(kind: str, spec: Any, horizon: Horizon, *, reactive: bool = True) -> DeviceModel:
    """The model of one device. Without `reactive`, its reactive power stays as near zero as it can."""
    model = _BUILDERS[kind](spec, horizon)
    if isinstance(spec, Generator):
        low, high = spec.min_kvar, spec.max_kvar
    elif isinstance(spec, Renewable | Battery):
        low, high = -spec.max_kvar, spec.max_kvar
    else:
        return model
    if not reactive:
        low = high = min(max(0.0, low), high)
    return with_reactive_range(model, low, high, horizon.intervals)


def portfolio_models(
    portfolio: Portfolio, horizon: Horizon, *, reactive: bool = True
) -> dict[str, DeviceModel]:
    return {name: build(kind, spec, horizon, reactive=reactive) for name, kind, spec in portfolio.devices()}
