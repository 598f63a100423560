"""A device from another package, which registers `function(settings, horizon) -> DeviceModel`."""

from importlib.metadata import entry_points

from pydantic import ConfigDict

from peerwatt.devices._device import Device
from peerwatt.devices._model import DeviceModel
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._values import Horizon

PLUGIN_GROUP = "peerwatt.devices"


class CustomDevice(Device):
    """A device from another package. Its other keys are that device's own."""

    model_config = ConfigDict(extra="allow")

    kind: str
    """The name under which the package registers it."""

    cost_group = "flexible"

    def model(self, horizon: Horizon) -> DeviceModel:
        plugins = entry_points(group=PLUGIN_GROUP)
        if self.kind not in plugins.names:
            known = ", ".join(sorted(plugins.names)) or "none"
            remedy = f"Install the package that registers it under {PLUGIN_GROUP} (installed: {known})"
            raise InputError(Problem("", "custom.kind", f"no device is called {self.kind!r}", remedy))
        model: DeviceModel = plugins[self.kind].load()(dict(self.model_extra or {}), horizon)
        return model

    def reach(self) -> None:
        return None

    def jumps(self) -> bool:
        """That is its author's to judge."""
        return False
