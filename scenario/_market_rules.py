"""Whether the market's chosen methods can serve its scenario, and whether its reputations make sense."""

from collections.abc import Iterator

import numpy as np

from peerwatt.scenario._common import ScenarioBase
from peerwatt.scenario._devices import Battery, CustomDevice, FlexibleLoad, Generator, Load, Renewable
from peerwatt.scenario._faults import Finding
from peerwatt.scenario._market import MarketScenario
from peerwatt.scenario._values import Section
from peerwatt.scenario._wording import listing, show, suggest

_MODEL = ("feeder", "model")


def conic_can_serve(scenario: MarketScenario, _: ScenarioBase) -> Iterator[Finding]:
    feeder = scenario.managed_feeder
    if feeder is None or feeder.model != "conic":
        return
    if not feeder.network.is_radial:
        message = '"conic" cannot serve this scenario: the branch-flow model needs a feeder without loops'
        yield Finding(_MODEL, message, 'Use "linear", or open a line in each loop')
    if scenario.loss_price is None:
        remedy = "With the conic model and no retailer, say what a lost kWh costs"
        yield Finding(("feeder", "loss_price"), "is missing", remedy)
    elif (least := np.min(scenario.loss_price)) <= 0:
        message = f'"conic" cannot serve this scenario: a lost kWh would cost {least:g}, so waste would pay'
        yield Finding(_MODEL, message, "Set feeder.loss_price above 0 in every interval")


def dual_ascent_can_serve(scenario: MarketScenario, _: ScenarioBase) -> Iterator[Finding]:
    feeder = scenario.managed_feeder
    if feeder is None or feeder.model != "dual_ascent":
        return
    abrupt = [
        f"{name} of agent {agent.id}"
        for agent in scenario.agent
        for name, _, device in agent.devices()
        if _jumps(device) or (feeder.reactive_support and _steers_reactive_power(device))
    ]
    if abrupt:
        message = (
            '"dual_ascent" cannot serve this scenario: it steers by prices alone, so all that can be '
            f"steered needs a strictly convex cost, which is not so for {listing(abrupt, 4)}"
        )
        yield Finding(_MODEL, message, 'Use "linear", or quadratic costs and reactive_support = false')


def _jumps(device: Section) -> bool:
    """Whether the least change in price can move its power from one limit to the other."""
    if isinstance(device, Load):
        return device.shed_price is not None
    if isinstance(device, Renewable):
        return device.curtailable and device.uncertainty is None
    if isinstance(device, Generator):
        return not device.cost_quadratic and device.min_kw != device.max_kw
    if isinstance(device, FlexibleLoad):
        return not device.utility_quadratic and device.min_kw != device.max_kw
    return not isinstance(device, CustomDevice)  # Stores do. A plug-in is its author's to judge.


def _steers_reactive_power(device: Section) -> bool:
    if isinstance(device, Generator):
        return device.min_kvar < device.max_kvar
    return isinstance(device, Renewable | Battery) and device.max_kvar > 0


def reputations_are_of_pairs(scenario: MarketScenario, _: ScenarioBase) -> Iterator[Finding]:
    ids, seen = dict.fromkeys(agent.id for agent in scenario.agent), set()
    for at, pair in enumerate(scenario.market.reputation):
        place, ends = ("market", "reputation", at, "between"), frozenset(pair.between)
        for name in pair.between:
            if name not in ids:
                yield Finding(place, f"there is no agent {show(name)}", suggest(name, ids))
        if len(ends) == 1:
            yield Finding(place, "names one agent twice", "Give two agents")
        elif ends in seen:
            yield Finding(place, "this pair is listed already", "List each pair once, in either order")
        seen.add(ends)
