"""The schedule of all parties that reported one. Every table and every check is computed from this."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from peerwatt.agents._microgrids.assets import Assets
from peerwatt.agents._microgrids.brief import Brief, PartySchedule, briefs
from peerwatt.devices._model import value_of
from peerwatt.protocol._program import Complexes, Floats
from peerwatt.scenario._microgrids.schema import MicrogridScenario
from peerwatt.scenario._microgrids.ties import Tie


@dataclass(frozen=True)
class PartyPlan:
    assets: Assets
    """With the party's decisions as its variables' values."""
    root_voltage_pu: Floats

    @cached_property
    def injection_kva(self) -> Complexes:
        """[intervals, buses]: of the background and the devices, generation positive."""
        return np.asarray(value_of(self.assets.p_kw) + 1j * value_of(self.assets.q_kvar))

    @cached_property
    def costs(self) -> dict[str, float]:
        return {kind: float(value_of(cost)) for kind, cost in self.assets.costs.items()}


@dataclass(frozen=True)
class TiePlan:
    line: Tie
    kv: float
    terms: Mapping[str, list[float]]

    def __getitem__(self, column: str) -> Floats:
        return np.array(self.terms[column])

    @property
    def sent_kva(self) -> Complexes:
        return np.asarray(self["p_kw"] + 1j * self["q_kvar"])

    @property
    def received_kva(self) -> Complexes:
        lost = 3e-3 * self["current_a"] ** 2 * complex(self.line.r_ohm, self.line.x_ohm)
        return np.asarray(self.sent_kva - lost)

    def payments(self, hours: float) -> tuple[Floats, Floats]:
        """What the to end pays in each interval: for energy, and for reactive power and voltage."""
        support = (
            self["reactive_price"] * self["q_kvar"] + self["voltage_price"] * self["from_voltage_pu"] ** 2
        )
        return hours * self["price"] * self["p_kw"], hours * support


@dataclass(frozen=True)
class Schedule:
    scenario: MicrogridScenario
    parties: Mapping[str, PartyPlan]
    ties: tuple[TiePlan, ...]
    """Those that were not cut."""

    @property
    def total_cost(self) -> float:
        return sum(sum(plan.costs.values()) for plan in self.parties.values())

    @property
    def traded_kwh(self) -> float:
        return self.scenario.horizon.hours * sum(float(np.abs(tie["p_kw"]).sum()) for tie in self.ties)

    def gap(self, reference: float) -> float:
        """How far the cost is from a reference, as a share of that or of the money paid between parties."""
        paid = sum(float(abs(tie.payments(self.scenario.horizon.hours)[0]).sum()) for tie in self.ties)
        size = max(abs(reference), paid, 1e-3 * next(iter(self.briefs.values())).money_unit)
        return abs(self.total_cost - reference) / size

    @property
    def mismatch_pu(self) -> float:
        return max((float(tie["mismatch_pu"].max()) for tie in self.ties), default=0.0)

    @property
    def briefs(self) -> dict[str, Brief]:
        return {name: plan.assets.brief for name, plan in self.parties.items()}


def build_schedule(
    scenario: MicrogridScenario,
    decisions: Mapping[str, PartySchedule],
    terms: Mapping[tuple[str, str], Mapping[str, list[float]]],
) -> Schedule:
    """From each party's decisions, and the terms of each closed tie-line."""
    ties = tuple(
        TiePlan(tie, scenario.tie_kv(tie), terms[tie.ends]) for tie in scenario.tie if tie.ends in terms
    )
    parties = {}
    for name, brief in briefs(scenario).items():
        if (given := decisions.get(name)) is None:
            continue
        assets = Assets(brief.with_peers({end for ends in terms if name in ends for end in ends}))
        for device, values in assets.devices.items():
            values.assign({key: np.array(x, dtype=float) for key, x in given.devices[device].items()})
        if brief.grid:
            assets.grid_kw.value = np.array(given.grid_kw, dtype=float)
        parties[name] = PartyPlan(assets, np.array(given.root_voltage_pu, dtype=float))
    return Schedule(scenario, parties, ties)
