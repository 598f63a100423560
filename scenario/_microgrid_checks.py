"""The rules that span fields of a microgrid scenario, besides those that every scheme's sections get."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from peerwatt.scenario._errors import Problem
from peerwatt.scenario._limits import MAX_ID_CHARS
from peerwatt.scenario._microgrid_ties import depths, split_loops
from peerwatt.scenario._microgrids import MicrogridScenario, Party, SitedRenewable, Unit
from peerwatt.scenario._wording import show, suggest

MIN_DAYS = 6


def problems(scenario: MicrogridScenario) -> Iterator[Problem]:
    """In a scenario that is already at fault a field may be unset. That ends one rule, and not the rest."""
    rules = [_ids(scenario), _ends(scenario), _graph(scenario), _limits(scenario)]
    for party in (scenario.operator, *scenario.microgrid):
        key = "operator" if party is scenario.operator else f"microgrid.{getattr(party, 'id', '?')}"
        rules += [_network(party, key), _devices(party, key), _risk(party, key)]
    for rule in rules:
        with suppress(AttributeError):
            yield from rule


def _ids(scenario: MicrogridScenario) -> Iterator[Problem]:
    for name, count in Counter(party.id for party in (scenario.operator, *scenario.microgrid)).items():
        if count > 1:
            yield Problem(
                "", f"microgrid.{name}.id", f"duplicate id: {count} parties have it", "Give each its own"
            )
        if not name.strip() or len(name) > MAX_ID_CHARS or name != name.encode(errors="replace").decode():
            yield Problem(
                "", "microgrid.id", f"{show(name)} is no usable id", f"Give 1 to {MAX_ID_CHARS} characters"
            )


def _limits(scenario: MicrogridScenario) -> Iterator[Problem]:
    for key in ("max_import_kw", "max_export_kw"):
        if np.min(getattr(scenario.grid, key) or 0) < 0:
            yield Problem("", f"grid.{key}", "is negative", "Give 0 or more")


def _network(party: Party, key: str) -> Iterator[Problem]:
    if not party.feeder.network.is_radial:
        remedy = "Open a line of each: the branch-flow equations hold only without loops"
        yield Problem("", f"{key}.feeder", "the network has loops", remedy)


def _devices(party: Party, key: str) -> Iterator[Problem]:
    buses = party.feeder.network.index
    for name, kind, device in party.devices():
        place = f"{key}.{kind}.{name.rpartition('_')[2]}"
        if device.bus not in buses:
            yield Problem(
                "", f"{place}.bus", f"the feeder has no bus {show(device.bus)}", suggest(device.bus, buses)
            )
        if isinstance(device, SitedRenewable) and device.uncertainty:
            remedy = f"Give its forecast errors in {key}.risk.generation_errors"
            yield Problem("", f"{place}.uncertainty", "belongs to the peer-to-peer market", remedy)
        if isinstance(device, Unit):
            yield from _unit(device, place)


def _unit(unit: Unit, place: str) -> Iterator[Problem]:
    if unit.initial_kw and not unit.initially_on:
        yield Problem(
            "", f"{place}.initial_kw", "is above 0, but initially_on is false", "Remove one of them"
        )
    if unit.max_kva is not None and unit.max_kva < np.max(unit.min_kw):
        yield Problem(
            "", f"{place}.max_kva", f"{unit.max_kva:g} is below min_kw", "Raise it, or lower min_kw"
        )


def _risk(party: Party, key: str) -> Iterator[Problem]:
    if (risk := party.risk) is None:
        return
    days = sorted({len(table) for table in (*risk.demand_errors, *risk.generation_errors)})
    if not days:
        yield Problem(
            "", f"{key}.risk", "has no errors", "Give demand_errors or generation_errors, or remove it"
        )
    elif len(days) > 1:
        message = f"its tables of errors cover from {days[0]} to {days[-1]} days"
        yield Problem("", f"{key}.risk", message, "Give them all the same days")
    elif days[0] < MIN_DAYS:
        message = f"too few days of errors: there are {days[0]}, and at least {MIN_DAYS} are needed"
        yield Problem("", f"{key}.risk", message, "Give more days")
    for name in ("shortage_price", "curtailment_price"):
        if np.min(getattr(risk, name) or 0) < 0:
            yield Problem("", f"{key}.risk.{name}", "is negative", "Give 0 or more")


def _ends(scenario: MicrogridScenario) -> Iterator[Problem]:
    parties, pairs = scenario.parties, set()
    for number, tie in enumerate(scenario.tie):
        for end, name, bus in (("from", tie.from_party, tie.from_bus), ("to", tie.to_party, tie.to_bus)):
            if name not in parties:
                yield Problem(
                    "", f"tie.{number}.{end}_party", f"there is no party {show(name)}", suggest(name, parties)
                )
            elif bus not in (buses := parties[name].feeder.network.index):
                message = f"the feeder of {show(name)} has no bus {show(bus)}"
                yield Problem("", f"tie.{number}.{end}_bus", message, suggest(bus, buses))
        if tie.from_party == tie.to_party:
            yield Problem(
                "", f"tie.{number}", "joins a party to itself", "Put that line in the party's feeder"
            )
        elif frozenset(tie.ends) in pairs:
            message = f"is a second tie-line between {show(tie.from_party)} and {show(tie.to_party)}"
            yield Problem("", f"tie.{number}", message, "Give one equivalent line")
        if not tie.r_ohm and not tie.x_ohm:
            yield Problem("", f"tie.{number}", "has no impedance", "Give r_ohm or x_ohm above 0")
        pairs.add(frozenset(tie.ends))


def _graph(scenario: MicrogridScenario) -> Iterator[Problem]:
    if any(name not in scenario.parties for tie in scenario.tie for name in tie.ends):
        return
    reached = depths(scenario.operator.id, scenario.tie)
    for name in (name for name in scenario.parties if name not in reached):
        yield Problem("", f"microgrid.{name}", "no tie-lines lead to it from the operator", "Add a [[tie]]")
    pairs = Counter(frozenset(tie.ends) for tie in scenario.tie)
    for tie in split_loops(scenario.tie)[1]:
        if not tie.phase_shifter and pairs[frozenset(tie.ends)] == 1 and tie.from_party != tie.to_party:
            message = "closes a loop, round which the flows would follow the impedances and not the schedule"
            yield Problem(
                "", f"tie.{scenario.tie.index(tie)}", message, "Set phase_shifter = true, or remove it"
            )
