"""Announces a member's topics to Home Assistant, as one device with its entities."""

from collections.abc import Iterator, Mapping
from typing import Any

from peerwatt import __version__
from peerwatt.community._service.home.settings import root_of
from peerwatt.community._service.home.steering import HOLDS_S
from peerwatt.devices._device import Device, Reach
from peerwatt.devices._renewable import Renewable
from peerwatt.outcome._text import safe_name

_POWER = {"device_class": "power", "unit_of_measurement": "kW"}


def announcement(
    prefix: str, id: str, currency: str, devices: Mapping[str, Device]
) -> tuple[str, dict[str, Any]]:
    """The topic and its payload."""
    root, node = root_of(id), f"peerwatt_{safe_name(id)}"
    components = {
        key: {"platform": platform, "name": name, "unique_id": f"{node}_{key}", **keys}
        for key, platform, name, keys in _entities(root, currency, devices)
    }
    return f"{prefix}/device/{node}/config", {
        "device": {"identifiers": [node], "name": f"peerwatt {id}", "sw_version": __version__},
        "origin": {"name": "peerwatt", "sw_version": __version__},
        "availability_topic": f"{root}online",
        "components": components,
    }


def _entities(
    root: str, currency: str, devices: Mapping[str, Device]
) -> Iterator[tuple[str, str, str, dict[str, Any]]]:
    def of(topic: str, key: str, **more: Any) -> dict[str, Any]:
        return {"state_topic": root + topic, "value_template": f"{{{{ value_json.{key} }}}}", **more}

    price = {
        "unit_of_measurement": f"{currency}/kWh",
        "suggested_display_precision": 3,
        "state_class": "measurement",
    }
    yield "price", "sensor", "Price", of("price", "value", json_attributes_topic=f"{root}price", **price)
    yield "status", "sensor", "Status", of("status", "mode", json_attributes_topic=f"{root}status")
    yield (
        "saving",
        "sensor",
        "Saved this month",
        of("status", "saving", device_class="monetary", unit_of_measurement=currency),
    )
    yield "steering", "switch", "Steering", of("status", "steering", command_topic=f"{root}steering/set")
    for name, device in devices.items():
        title, topic = name.replace("_", " ").capitalize(), f"{name}/setpoint"
        live = {"json_attributes_topic": root + topic, "expire_after": HOLDS_S, **_POWER}
        if isinstance(device, Renewable):
            yield f"{name}_limit", "sensor", f"{title} limit", of(topic, "get('most_kw')", **live)
            continue
        drawn, delivered = device.reach() or Reach(1e3, 1e3)
        command = {"command_topic": f"{root}{name}/override/set"}
        limits = {"min": -delivered, "max": max(drawn, 0.1), "step": 0.1, "mode": "box"}
        yield f"{name}_setpoint", "sensor", f"{title} set-point", of(topic, "kw", **live)
        yield (
            f"{name}_override",
            "number",
            f"{title} override",
            of(topic, "override_kw", **command, **limits, **_POWER),
        )
        yield f"{name}_release", "button", f"{title} end override", command | {"payload_press": "off"}
