"""What an agent does outside the market."""

from typing import Any

import numpy as np

from peerwatt.agents._market.owner import agent_devices
from peerwatt.devices._model import device_record, set_idle
from peerwatt.scenario._market.schema import Agent
from peerwatt.schema._values import Horizon


def idle_plan(agent: Agent, horizon: Horizon, *, retailer: bool) -> dict[str, Any]:
    """Loads are served, plants follow their forecast, generators run at their least and batteries rest.

    The retailer, if there is one, covers the difference. An absent or expelled agent is taken to do this.
    """
    devices = {}
    for name, model in agent_devices(agent, horizon, reactive=False).items():
        set_idle(model)
        devices[name] = device_record(model)
    injected = sum((np.array(d["columns"]["p_kw"]) for d in devices.values()), np.zeros(horizon.intervals))
    return {"devices": devices, "grid_kw": (-injected * retailer).tolist()}
