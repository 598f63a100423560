"""Divides a whole scenario into the public market file, the host's file and each owner's.

What is public is rounded coarsely, so that it gives away no figure of an owner's.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from peerwatt.community._files.market import PRIVATE_KEYS, PUBLIC_KEYS
from peerwatt.devices._kinds import KINDS
from peerwatt.scenario._load import plain
from peerwatt.scenario._market.scales import power_scale, price_scale
from peerwatt.scenario._market.schema import Agent, MarketScenario
from peerwatt.scenario._store import toml_text
from peerwatt.schema._values import peak

_CONNECTIONS = (1, 1.5, 2, 3, 5, 7, 10)
_PUBLIC = """\
# The public market file. The host and every owner hold the same copy.
# Each connection_kw was rounded up from the member's devices. Each absent_kw is a rough mean of what the
# member would draw, and the network manager counts it for a member who does not join.
"""


def market_text(scenario: MarketScenario, address: str, host_key: str, keys: Mapping[str, str]) -> str:
    data = _data(scenario, exclude={"feeder", "agent", "notes"})
    owners = [agent for agent in scenario.members if not agent.trader]
    for key, price in data.get("grid", {}).items():
        if owners and all(getattr(agent, key) is not None for agent in owners):
            data["grid"][key] = _rough(float(np.mean(price)))  # It may be the mean of their own.
    if not any(map(peak, data.get("grid", {}).values())):
        data.setdefault("market", {}).setdefault("price_scale", _rough(price_scale(scenario)))
    community = {
        "address": address,
        "host_key": host_key,
        "closes_after_s": scenario.runtime.start_patience_s or 600,
        "own_tariffs": any(agent.buy_price is not None or agent.sell_price is not None for agent in owners),
    }
    members = [
        _member(agent, scenario) | ({"public_key": keys[agent.id]} if agent.id in keys else {})
        for agent in scenario.members
    ]
    return _PUBLIC + toml_text(data | {"community": community, "agent": members})


def host_text(scenario: MarketScenario, meter_only: Sequence[Agent]) -> str:
    data = _data(scenario, include={"format_version", "feeder"})
    if meter_only:
        data["agent"] = [_data(agent, include={"id", *KINDS}) for agent in meter_only]
    return "# The host's own file. Only the host knows the feeder.\n" + toml_text(data)


def owner_text(agent: Agent) -> str:
    own = _data(agent, include={"id", "trader", *PRIVATE_KEYS})
    return "# One owner's own file. It never leaves this folder.\n" + toml_text(
        {"format_version": 1, "agent": [own]}
    )


def _data(section: MarketScenario | Agent, **which: Any) -> dict[str, Any]:
    data: dict[str, Any] = plain(section.model_dump(exclude_defaults=True, **which))
    return data


def _member(agent: Agent, scenario: MarketScenario) -> dict[str, Any]:
    member = _data(agent, include={"id", *PUBLIC_KEYS}) | ({"trader": True} if agent.trader else {})
    size = member.setdefault("connection_kw", connection_for(agent.size_kw() or power_scale(scenario)))
    if scenario.grid:  # With no retailer, an absent member has to balance itself.
        drawn = -float(agent.idle_injection(scenario.horizon)[:, 0].mean())
        member["absent_kw"] = min(max(_rough(drawn), -size), size)
    return member | (stated_limits(agent) if scenario.sharing else {})


def stated_limits(agent: Agent) -> dict[str, Any]:
    """Its own tariff, rounded to the cent on the side that is safe for it."""
    own = {"pays_at_most": (agent.buy_price, np.floor), "earns_at_least": (agent.sell_price, np.ceil)}
    return {
        key: (rounded(np.round(100 * np.array(price), 6)) / 100).tolist()
        for key, (price, rounded) in own.items()
        if price is not None
    }


def connection_for(kw: float) -> float:
    decade = 10.0 ** math.floor(math.log10(kw))
    return next(size for step in _CONNECTIONS if (size := float(f"{step * decade:.2g}")) >= kw)


def _rough(figure: float) -> float:
    return float(f"{figure:.1g}") + 0.0
