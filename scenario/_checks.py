"""The rules that span fields, for the sections that schemes share and for the market.

A rule is a small function of one section, found wherever that section stands. In a salvaged scenario a
field at fault is unset: a rule that reads it stops there, and the other rules go on.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from peerwatt.scenario._common import FeederSection, Grid, ScenarioBase
from peerwatt.scenario._devices import FlexibleLoad, Generator, Load, Renewable, Storage, Uncertainty, Vehicle
from peerwatt.scenario._errors import Problem
from peerwatt.scenario._faults import Finding, Loc
from peerwatt.scenario._limits import MAX_ID_CHARS
from peerwatt.scenario._market import MANAGER_ID, SUPERVISOR_ID, Agent, MarketScenario, Trader
from peerwatt.scenario._market_rules import conic_can_serve, dual_ascent_can_serve, reputations_are_of_pairs
from peerwatt.scenario._values import Section
from peerwatt.scenario._wording import listing, show, suggest

MIN_SAMPLES = 5

_Findings: TypeAlias = Iterator[Finding]
_Rule: TypeAlias = Callable[[Any, Any], _Findings]
"""From a section, and the scenario that holds it, to faults whose places start at the section."""


def check(scenario: ScenarioBase, *, whole: bool = True) -> list[Finding | Problem]:
    unset = () if whole else (AttributeError,)
    found: list[Finding | Problem] = []
    for loc, section in sections(scenario):
        for rule in (rule for kind, rules in _RULES.items() if isinstance(section, kind) for rule in rules):
            with suppress(*unset):
                found.extend(each._replace(loc=loc + each.loc) for each in rule(section, scenario))
    with suppress(*unset):
        found.extend(scenario.problems())
    return found


def sections(section: Section, loc: Loc = ()) -> Iterator[tuple[Loc, Section]]:
    """A section and all that it holds."""
    yield loc, section
    for key, value in vars(section).items():
        if isinstance(value, Section):
            yield from sections(value, (*loc, key))
        elif isinstance(value, tuple) and value and isinstance(value[0], Section):
            for position, entry in enumerate(value):
                yield from sections(entry, (*loc, key, position))


def _excess(low: Any, high: Any) -> tuple[float, float, str] | None:
    """The first pair of values in which `low` is above `high`, and words for where that happens."""
    if low is None or high is None or (np.ndim(low) and np.ndim(high) and len(low) != len(high)):
        return None
    lows, highs = np.broadcast_arrays(np.atleast_1d(low), np.atleast_1d(high))
    intervals = np.flatnonzero(lows > highs)
    if not len(intervals):
        return None
    others = f" (and in {listing(list(map(str, intervals[1:])), 6)})" if len(intervals) > 1 else ""
    where = f" in interval {intervals[0]}{others}" if np.ndim(low) or np.ndim(high) else ""
    return lows[intervals[0]], highs[intervals[0]], where


def _at_most(key: str, bound: str, remedy: str = "") -> _Rule:
    def rule(section: Section, _: ScenarioBase) -> _Findings:
        if excess := _excess(getattr(section, key), getattr(section, bound)):
            message = f"{excess[0]:g} is above {bound} = {excess[1]:g}{excess[2]}"
            yield Finding((key,), message, remedy or f"Lower it, or raise {bound}")

    return rule


def _not_negative(key: str, remedy: str = "Give 0 or more") -> _Rule:
    def rule(section: Section, _: ScenarioBase) -> _Findings:
        if excess := _excess(0, getattr(section, key)):
            yield Finding((key,), f"is negative: {excess[1]:g}{excess[2]}", remedy)

    return rule


def _voltage_band(feeder: FeederSection, _: ScenarioBase) -> _Findings:
    if feeder.v_min_pu >= feeder.v_max_pu:
        message = f"{feeder.v_min_pu:g} is not below v_max_pu = {feeder.v_max_pu:g}"
        yield Finding(("v_min_pu",), message, "Give them in per unit, such as 0.95 and 1.05")
    elif feeder.v_max_pu > 2:
        yield Finding(("v_max_pu",), f"{feeder.v_max_pu:g} is above 2", "Give it in per unit, such as 1.05")


def _start_in_band(store: Storage, _: ScenarioBase) -> _Findings:
    if store.soc_min <= store.soc_max and not store.soc_min <= store.soc_start <= store.soc_max:
        message = f"{store.soc_start:g} is outside soc_min = {store.soc_min:g} to soc_max = {store.soc_max:g}"
        yield Finding(("soc_start",), message, "Move it into that band, or widen the band")


def _stay(vehicle: Vehicle, scenario: ScenarioBase) -> _Findings:
    if vehicle.departure <= vehicle.arrival:
        message = f"{vehicle.departure} is not after arrival = {vehicle.arrival}"
        yield Finding(("departure",), message, "For a stay over midnight, start the horizon at noon")
    elif vehicle.departure > (intervals := scenario.horizon.intervals):
        message = f"{vehicle.departure} is after the horizon's end"
        yield Finding(("departure",), message, f"Give at most {intervals}, or lengthen the horizon")


def _reachable(vehicle: Vehicle, scenario: ScenarioBase) -> _Findings:
    hours = (vehicle.departure - vehicle.arrival) * scenario.horizon.hours
    reached = vehicle.soc_start + hours * vehicle.charge_kw * vehicle.charge_efficiency / vehicle.capacity_kwh
    if hours > 0 and reached < vehicle.soc_required - 1e-12:
        message = f"{vehicle.soc_required:g} cannot be reached: {hours:g} h of charging lead to {reached:.4g}"
        yield Finding(("soc_required",), message, "Lower it, raise charge_kw, or let the vehicle stay longer")


def _enough_samples(uncertainty: Uncertainty, _: ScenarioBase) -> _Findings:
    if (count := len(uncertainty.samples)) < MIN_SAMPLES:
        message = f"too few samples: there are {count}, and at least {MIN_SAMPLES} are needed"
        yield Finding(("samples",), message, "Give more days, or remove the uncertainty table")


def _samples_in_support(uncertainty: Uncertainty, _: ScenarioBase) -> _Findings:
    bounds = (("0", 0, False), ("min_kw", uncertainty.min_kw, False), ("max_kw", uncertainty.max_kw, True))
    for name, bound, upper in bounds:
        for number, sample in enumerate(uncertainty.samples):
            if excess := _excess(sample, bound) if upper else _excess(bound, sample):
                value, side = (excess[0], "above") if upper else (excess[1], "below")
                message = f"sample {number} is outside the support: {value:g} is {side} {name}{excess[2]}"
                yield Finding(
                    ("samples",), message, "Correct the sample" + f", or widen {name}" * (name != "0")
                )
                break


def _id(agent: Agent, _: ScenarioBase) -> _Findings:
    if not agent.id.strip() or len(agent.id) > MAX_ID_CHARS:
        message = f"has {len(agent.id)} characters" if agent.id.strip() else "is blank"
        yield Finding(("id",), message, f"Give 1 to {MAX_ID_CHARS} characters")
    if agent.id in (MANAGER_ID, SUPERVISOR_ID):
        yield Finding(("id",), f"{show(agent.id)} is reserved for another participant", "Choose another id")
    if agent.id != agent.id.encode(errors="replace").decode():
        yield Finding(("id",), "is not valid Unicode", "Choose another id")


def _bus(agent: Agent, scenario: MarketScenario) -> _Findings:
    if scenario.feeder is None:
        return
    if agent.bus is None:
        yield Finding(("bus",), "is missing", "With a feeder, each agent needs its bus")
    elif agent.bus not in (buses := scenario.feeder.network.index):
        yield Finding(("bus",), f"the feeder has no bus {show(agent.bus)}", suggest(agent.bus, buses))


def _trader(agent: Agent, _: ScenarioBase) -> _Findings:
    if agent.trader and agent.role is None:
        yield Finding(("role",), "is missing", 'A trader needs role = "producer" or "consumer"')
    if agent.trader and (devices := [name for name, _, _ in agent.devices()]):
        message = f"a trader has no devices, but this agent has {listing(devices)}"
        yield Finding(("trader",), message, "Remove them, or give them an agent of their own")


def _graph_needs(agent: Agent, scenario: MarketScenario) -> _Findings:
    graph = scenario.market.partners
    key = {"producers_consumers": "role", "communities": "community"}.get(graph)
    if key and getattr(agent, key) is None:
        yield Finding((key,), "is missing", f"With market.partners = {show(graph)}, each agent needs one")


def _unique_ids(scenario: MarketScenario, _: ScenarioBase) -> _Findings:
    ids = [getattr(agent, "id", None) for agent in scenario.agent]
    last = {name: at for at, name in enumerate(ids)}
    for name, count in Counter(ids).items():
        if name is not None and count > 1:
            yield Finding(
                ("agent", last[name], "id"), f"duplicate id: {count} agents have it", "Give each its own"
            )


def _known_partners(scenario: MarketScenario, _: ScenarioBase) -> _Findings:
    ids = dict.fromkeys(agent.id for agent in scenario.agent if hasattr(agent, "id"))
    for at, agent in enumerate(scenario.agent):
        for name in getattr(agent, "partners", None) or ():
            if name not in ids:
                yield Finding(
                    ("agent", at, "partners"), f"there is no agent {show(name)}", suggest(name, ids)
                )


def _graph_is_possible(scenario: MarketScenario, _: ScenarioBase) -> _Findings:
    if scenario.market.partners == "nearest" and scenario.feeder is None:
        yield Finding(
            ("market", "partners"), '"nearest" needs a feeder', "Add [feeder], or choose another graph"
        )
    if scenario.market.partners == "listed" and all(agent.partners is None for agent in scenario.agent):
        yield Finding(
            ("market", "partners"), 'is "listed", but no agent lists any', "Give agents their partners"
        )


_KW_RANGE = (_not_negative("min_kw"), _not_negative("max_kw"), _at_most("min_kw", "max_kw"))
_RULES: dict[type[Section], tuple[_Rule, ...]] = {
    Grid: (_at_most("sell_price", "buy_price", "Lower it: agents could buy and sell back without end"),),
    FeederSection: (_voltage_band, _not_negative("background_load"), _not_negative("background_generation")),
    Load: (_not_negative("kw", "Give generation as pv, wind or a generator"), _not_negative("shed_price")),
    FlexibleLoad: _KW_RANGE,
    Renewable: (_not_negative("kw", "Give 0 or more; a series takes at_least = 0"),),
    Uncertainty: (_enough_samples, _samples_in_support, *_KW_RANGE),
    Generator: (*_KW_RANGE, _at_most("min_kvar", "max_kvar")),
    Storage: (_at_most("soc_min", "soc_max"), _start_in_band),
    Vehicle: (_stay, _at_most("soc_required", "soc_max"), _reachable),
    Trader: _KW_RANGE,
    Agent: (_id, _bus, _trader, _graph_needs),
    MarketScenario: (
        _unique_ids,
        _known_partners,
        _graph_is_possible,
        conic_can_serve,
        dual_ascent_can_serve,
        reputations_are_of_pairs,
    ),
}
