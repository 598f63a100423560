"""A balanced day, worked out from its primary facts: the scenario, the ledger and the devices' decisions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from peerwatt.agents._phases.form import Decisions
from peerwatt.agents._phases.planner import Planner
from peerwatt.devices._model import value_of
from peerwatt.netmanager._phases.book import Band, deviation, rounding_kw
from peerwatt.netmanager._phases.flow import (
    PhaseFlow,
    ThreePhaseFlow,
    background_injections,
    background_requests,
    feeder_of,
    with_stars_only,
)
from peerwatt.netmanager._powerflow import PowerFlowError
from peerwatt.protocol._keys import verify_signature
from peerwatt.protocol._phases.messages import LEDGER_VERSION, Deal, LedgerData, bonus, statement
from peerwatt.protocol._program import Complexes, Floats
from peerwatt.scenario._phases.schema import OPERATOR_ID, PhaseScenario

LEDGER = "ledger.json"
_SHORT_CIRCUIT_RATIO = 20


class Ledger:
    """The operator's signed record of a day: the first schedules, and every deal since."""

    def __init__(self, data: Mapping[str, Any]) -> None:
        if data["format_version"] not in range(1, LEDGER_VERSION + 1):
            raise ValueError(
                f"{LEDGER} has format {data['format_version']}, and the latest is {LEDGER_VERSION}"
            )
        self.data = cast(LedgerData, data)
        self.deals = [Deal.from_data(entry) for entry in data["deals"]]
        self.signals: Floats = np.array([entry["signal"] for entry in data["intervals"]], dtype=float)
        self.rounds: list[int] = [entry["rounds"] for entry in data["intervals"]]
        self.stages = self.data.get("forward", [])
        self.forward_signals = np.zeros_like(self.signals)
        """Of the last forward stage that took in each interval."""
        for stage in self.stages:
            self.forward_signals[stage["interval"] :] = stage["signals"]
        self.preliminary_kw = {name: np.array(kw, dtype=float) for name, kw in data["preliminary_kw"].items()}

    @cached_property
    def final_kw(self) -> dict[str, Floats]:
        final = {name: kw.copy() for name, kw in self.preliminary_kw.items()}
        for deal in self.deals:
            final[deal.agent][deal.interval :] = deal.schedule_kw
        return final

    @cached_property
    def steps(self) -> list[tuple[Deal, Floats, Floats]]:
        """Each deal, with its agent's schedule before it and how far it moves that."""
        schedules, steps = dict(self.preliminary_kw), []
        for deal in self.deals:
            before = schedules[deal.agent]
            schedules[deal.agent] = np.r_[before[: deal.interval], deal.schedule_kw]
            steps.append((deal, before, schedules[deal.agent] - before))
        return steps

    @cached_property
    def scheduled_kw(self) -> dict[str, Floats]:
        """What stood in each agent's schedule as each interval began."""
        scheduled = {name: kw.copy() for name, kw in self.preliminary_kw.items()}
        for deal in self.deals:
            begun = int(deal.uplift is None)
            scheduled[deal.agent][deal.interval + begun :] = deal.schedule_kw[begun:]
        return scheduled

    def deals_of(self, agent: str) -> list[Deal]:
        return [deal for deal in self.deals if deal.agent == agent]

    def forgeries(self, run_id: str, keys: Mapping[str, str]) -> Iterator[str]:
        def signed(signer: str, text: bytes, signature: str) -> bool:
            return signer in keys and verify_signature(run_id, keys[signer], text, bytes.fromhex(signature))

        content = {key: value for key, value in self.data.items() if key != "signature"}
        if not signed(OPERATOR_ID, statement("ledger", content), self.data["signature"]):
            yield f"{LEDGER} does not carry the operator's signature"
        for deal, entry in zip(self.deals, self.data["deals"], strict=True):
            for signer, key in ((deal.agent, "agent_signature"), (OPERATOR_ID, "operator_signature")):
                if not signed(signer, deal.statement, entry[key]):
                    yield f"{deal} lacks the signature of {signer}"


class Dispatch:
    """What an agent's devices do under some decisions, by the devices' own models."""

    def __init__(self, planner: Planner, decisions: Decisions) -> None:
        self.decisions, devices = decisions, planner.form.devices
        self.columns: list[dict[str, Floats]] = []
        """For each device, its decisions and states."""
        self.violations: list[Floats] = []
        """For each device, by how much it breaks each of its constraints."""
        for device in devices:
            model = device.model
            for name, variable in model.decisions.items():
                variable.value = np.array(decisions[device.name][name], dtype=float)
            self.columns.append(
                {name: value_of(x) for name, x in {**model.decisions, **model.states}.items()}
            )
            self.violations.append(np.array([np.max(limit.violation()) for limit in model.constraints]))
        self.p_kw: Floats = np.array([value_of(device.model.p) for device in devices])
        self.q_kvar: Floats = np.array([value_of(device.model.q) for device in devices])
        self.phases_kva: Complexes = np.asarray(
            (self.p_kw + 1j * self.q_kvar).T @ planner.form.shares, complex
        )
        """[intervals, phases], generation positive."""
        self.export_kw: Floats = self.p_kw.sum(axis=0) - planner.setting.sold_kw
        """What goes to the retailer."""
        self.own_cost = float(sum(value_of(device.model.cost) for device in devices))
        self.grid_cost = float(planner.forecast.retail_cost(self.export_kw, planner.horizon.hours).sum())
        self.cost = self.own_cost + self.grid_cost + planner.agent.contract.fees


@dataclass(frozen=True)
class AgentDay:
    planner: Planner
    before: Dispatch
    after: Dispatch
    scheduled_kw: Floats
    """[devices, intervals]: the injections in its schedule as each interval began. NaN where not known."""


@dataclass(frozen=True)
class Day:
    """Requests are [intervals, phases], for the whole microgrid."""

    scenario: PhaseScenario
    ledger: Ledger
    agents: dict[str, AgentDay]

    @property
    def band(self) -> Band:
        return Band(self.scenario.balancing.kappa, self.scenario.balancing.band_kw)

    @cached_property
    def before_kw(self) -> Floats:
        return np.asarray(-self._injections(before=True).real.sum(axis=1))

    @cached_property
    def scheduled_kw(self) -> Floats:
        return np.asarray(sum(self.ledger.scheduled_kw.values()) + background_requests(self.scenario))

    @cached_property
    def after_kw(self) -> Floats:
        return np.asarray(-self._injections(before=False).real.sum(axis=1))

    @cached_property
    def remainder_kw(self) -> Floats:
        """How far the worst phase stays outside the band in each interval, rounding apart."""
        excess = np.array([self.band.excess(requests) for requests in self.after_kw])
        return np.where(excess > [2 * rounding_kw(requests) for requests in self.scheduled_kw], excess, 0.0)

    @cached_property
    def bonuses(self) -> dict[str, Floats]:
        earned = {name: np.zeros(len(self.ledger.signals)) for name in self.agents}
        for deal, _, moved in self.ledger.steps:
            earned[deal.agent] += payments(deal, moved, self.scenario.horizon.hours)
        return earned

    @cached_property
    def flows(self) -> tuple[PhaseFlow, PhaseFlow] | PowerFlowError:
        """Before and after balancing."""
        coupling, before = self.scenario.coupling, self._injections(before=True)
        peak_kva = 3 * float(np.abs(before.sum(axis=1)).max()) or 1.0
        strength = coupling.short_circuit_kva or _SHORT_CIRCUIT_RATIO * peak_kva
        feeder = feeder_of(self.scenario)
        feeder = with_stars_only(feeder, coupling) if self.ledger.data["format_version"] == 1 else feeder
        flow = ThreePhaseFlow(feeder, coupling, strength)
        try:
            return flow.solve(before), flow.solve(self._injections(before=False))
        except PowerFlowError as error:
            return error

    def _injections(self, *, before: bool) -> Complexes:
        injections, feeder = background_injections(self.scenario), self.scenario.feeder
        for agent in self.agents.values():
            bus = feeder.network.index[str(agent.planner.agent.bus)] if feeder else 0
            injections[:, bus] += (agent.before if before else agent.after).phases_kva
        return injections


def payments(deal: Deal, moved_kw: Floats, hours: float) -> Floats:
    """[intervals]: what a deal earns its agent. Make-up that unbalances an interval is charged."""
    earned = np.zeros(len(moved_kw))
    earned[deal.interval] = bonus(deal.signal, deal.change_kw, hours) + hours * (deal.uplift or 0.0)
    if deal.forward is not None:
        earned[deal.interval :] += hours * (deal.forward * moved_kw[deal.interval :]).sum(axis=1)
    return earned


def planners(scenario: PhaseScenario) -> dict[str, Planner]:
    return {a.id: Planner(a, scenario.horizon, scenario.tariff, scenario.risk) for a in scenario.agent}


def unbalance(requests_kw: Floats) -> Floats:
    """The worst phase's difference from the mean, over the mean's size. NaN where the mean is zero."""
    size = np.abs(requests_kw.mean(axis=1))
    return np.asarray(np.abs(deviation(requests_kw)).max(axis=1) / np.where(size > 1e-3, size, np.nan))
