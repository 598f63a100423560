"""`run --after`: a cleared market becomes the preliminary schedule of phase balancing.

Agents are matched by id and devices by name, such as `pv_0`. What the scenario leaves out comes from the
market: devices, buses, tariff and feeder. Each agent keeps its trades as a contract.
"""

from collections import defaultdict
from itertools import cycle
from typing import Any

import numpy as np

from peerwatt.devices._device import Device
from peerwatt.devices._kinds import KINDS
from peerwatt.devices._shiftable_load import ShiftableLoad
from peerwatt.feeder._model import PHASES
from peerwatt.outcome._stored import StoredResult
from peerwatt.scenario._common import FeederSection, ScenarioBase
from peerwatt.scenario._load import parse_scenario, plain
from peerwatt.scenario._market.schema import Agent, MarketScenario
from peerwatt.scenario._phases.schema import PhaseScenario
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import listing

_Data = dict[str, Any]
_OPTION = "--after"


def after_market(scenario: ScenarioBase, result: StoredResult) -> ScenarioBase:
    """The scenario with the market's outcome written into it, so that it stands on its own."""
    market = _fitting_market(scenario, result)
    data = plain(scenario)
    data["notice"] = "\n".join(dict.fromkeys(text for text in (scenario.notice, market.notice) if text))
    if market.grid:
        data.setdefault("grid", plain(market.grid))
    if market.feeder:
        shared = {
            key: value for key, value in plain(market.feeder).items() if key in FeederSection.model_fields
        }
        data.setdefault("feeder", shared)
    try:
        cleared = _Cleared(result, market)
        for agent, entry in _matched(market, data):
            data["notes"] += _take_over(agent, entry, cleared)
    except (KeyError, IndexError, ValueError) as error:
        message = f"its tables do not fit its scenario ({type(error).__name__}: {error})"
        raise InputError(
            Problem(str(result.folder), "", message, "Check it with `peerwatt verify`")
        ) from error
    return parse_scenario(data)


def _fitting_market(scenario: ScenarioBase, result: StoredResult) -> MarketScenario:
    def refusal(message: str, remedy: str) -> InputError:
        return InputError(Problem(_OPTION, "", message, remedy))

    if not isinstance(scenario, PhaseScenario):
        raise refusal(f"the scenario's scheme is {scenario.scheme}", "Give a phase-balancing scenario")
    market = result.scenario
    if not isinstance(market, MarketScenario):
        raise refusal(f"{result.folder} is a result of {market.scheme}", "Give a peer-to-peer result")
    if (status := result.summary["status"]) != "converged":
        raise refusal(f"the market in {result.folder} did not clear: it is {status}", "Clear it first")
    ours, theirs = (
        f"{s.horizon.intervals} intervals of {s.horizon.minutes:g} minutes" for s in (scenario, market)
    )
    if ours != theirs:
        raise refusal(f"the scenario has {ours}, and the market {theirs}", "Give both the same horizon")
    if scenario.currency != market.currency:
        message = f"the scenario is in {scenario.currency}, and the market in {market.currency}"
        raise refusal(message, "Give both the same currency")
    if own := [agent.id for agent in market.agent if _has_own_contract(agent)]:
        message = f"phase balancing has one tariff and no limits at the meters, unlike {listing(own, 5)}"
        raise refusal(message, "Clear the market without their own contracts")
    return market


def _has_own_contract(agent: Agent) -> bool:
    return agent.has_own_terms or any(
        getattr(spec, key) != default
        for _, kind, spec in agent.devices()
        for key, default in _market_keys(kind, spec).items()
    )


def _market_keys(kind: str, spec: Device) -> _Data:
    """The keys that only a market's device of this kind has, with their defaults."""
    fields = type(spec).model_fields
    return {key: field.default for key, field in fields.items() if key not in KINDS[kind].model_fields}


class _Cleared:
    """The market's tables, by agent."""

    def __init__(self, result: StoredResult, market: MarketScenario) -> None:
        intervals = market.horizon.intervals
        self.sold_kw = {agent.id: np.zeros(intervals) for agent in market.agent}
        for row in result.rows("trades.csv"):
            self.sold_kw[row["seller"]][int(row["interval"])] += float(row["kw"])
            self.sold_kw[row["buyer"]][int(row["interval"])] -= float(row["kw"])
        self.bills = {row["agent"]: row for row in result.rows("bills.csv")}
        self.power: defaultdict[tuple[str, str], Any] = defaultdict(lambda: np.full((2, intervals), np.nan))
        """kW and kvar by agent and device. The device "" is the agent as a whole."""
        for row in (*result.rows("schedule.csv"), *result.rows("devices.csv")):
            series = self.power[row["agent"], row.get("device", "")]
            series[:, int(row["interval"])] = float(row["p_kw"]), float(row["q_kvar"])


def _matched(market: MarketScenario, data: _Data) -> list[tuple[Agent, _Data]]:
    """Each of the market's agents with its entry in the scenario, which is added if `unlisted` allows."""
    entries = {agent.id: {"id": agent.id, "phase": agent.phase} for agent in market.agent if agent.phase}
    entries |= {entry["id"]: entry for entry in data["agent"]}
    missing = [a.id for a in market.agent if a.id not in entries and (a.trader or any(a.devices()))]
    unlisted = data.pop("unlisted", None)
    if missing and unlisted is None:
        remedy = 'List each with its id and phase, or set unlisted = "in_turn" or a phase'
        raise InputError(
            Problem(_OPTION, "", f"the phases of these agents are unknown: {listing(missing)}", remedy)
        )
    for name, phase in zip(missing, cycle(PHASES if unlisted == "in_turn" else [unlisted]), strict=False):
        entries[name] = {"id": name, "phase": phase}
    data["agent"] = list(entries.values())
    return [(agent, entries[agent.id]) for agent in market.agent if agent.id in entries]


def _take_over(agent: Agent, entry: _Data, cleared: _Cleared) -> list[str]:
    """Fills in one agent's entry. Returns notes on the devices that cannot keep the market's schedule."""
    if agent.bus is not None:
        entry.setdefault("bus", agent.bus)
    bill = cleared.bills.get(agent.id, {})
    entry["contract"] = {key: float(bill.get(key) or 0) for key in ("p2p", "network", "fees")}
    entry["contract"]["sold_kw"] = cleared.sold_kw[agent.id]
    if not any(agent.devices()):
        if not any(entry.get(kind) for kind in KINDS):
            entry |= _as_fixed_devices(np.nan_to_num(cleared.power[agent.id, ""]))
        return []
    notes, shiftable = [], iter(entry.get("shiftable_load", ())[len(agent.devices_of(ShiftableLoad)) :])
    for kind in KINDS:
        own = list(entry.setdefault(kind, []))
        for number, spec in enumerate(getattr(agent, kind)):
            name, theirs = f"{kind}_{number}", plain(spec)
            for key in _market_keys(kind, spec):
                del theirs[key]
            kw, kvar = cleared.power[agent.id, name]
            ours = own[number] if number < len(own) else next(shiftable, None) if kind == "load" else None
            if ours is None:
                ours = theirs = _without_uncertainty(theirs, kw)
                entry[kind].append(ours)
            if np.isnan(kw).any() or not _alike(ours, theirs):
                notes.append(f"{name} of {agent.id} is not as it was in the market, so it is scheduled anew")
                continue
            ours["scheduled_kw"] = kw
            if "max_kvar" in theirs and kind != "custom":
                most = theirs["max_kvar"]
                ours["scheduled_kvar"] = np.clip(kvar, theirs.get("min_kvar", -most), most)
    return notes


def _alike(ours: _Data, theirs: _Data) -> bool:
    """A shiftable load stands for the market's plain load if their demand is the same."""
    keys = ["kw"] if "shift_cost" in ours.keys() - theirs.keys() else theirs
    return all(ours.get(key) == theirs[key] for key in keys)


def _without_uncertainty(spec: _Data, committed_kw: Any) -> _Data:
    """The market takes a committed output as delivered, so it is available here."""
    if spec.pop("uncertainty", None):
        spec |= {"kw": np.fmax(spec["kw"], committed_kw).tolist(), "curtailable": True}
    return spec


def _as_fixed_devices(power: Any) -> _Data:
    """A trader has no devices, and so no flexibility."""
    kw, kvar = power
    return {
        "load": [{"kw": np.maximum(-kw, 0), "kvar": -kvar}],
        "generator": [{"min_kw": np.maximum(kw, 0), "max_kw": np.maximum(kw, 0)}],
    }
