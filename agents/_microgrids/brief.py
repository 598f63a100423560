"""What a party is told: its own assets, its tie-lines and the settings; and what it hands back."""

import math
from collections.abc import Collection
from typing import Literal, TypeAlias

import numpy as np
from pydantic import Field

from peerwatt.agents._microgrids.margins import voltage_margins
from peerwatt.agents._microgrids.risk import split_history
from peerwatt.protocol._program import Floats
from peerwatt.scenario._microgrids.schema import Cascade, MicrogridScenario, Party, Wholesale
from peerwatt.scenario._microgrids.ties import Tie, depths, reach
from peerwatt.schema._values import Horizon, Record, Section, Series, spread

P, Q, V_FROM, V_TO, CURRENT = range(5)
"""Rows of a tie-line's values, per unit: P and Q at the from end, squared voltages, squared current."""
FINAL = 0
"""In place of a round: the prices that were signed."""
Ending: TypeAlias = Literal["converged", "not_converged", "infeasible"]


class TieBrief(Section):
    line: Tie
    kv: float
    """The voltage to which its ohms and amperes are referred."""
    peer: str
    peer_leads: bool
    """Whether the peer solves first in the hierarchical algorithm."""
    peer_ties: int
    """How many tie-lines the peer has."""
    in_loop: bool = False

    @property
    def outgoing(self) -> bool:
        return self.line.to_party == self.peer

    @property
    def rating_kva(self) -> float:
        return math.sqrt(3) * self.kv * self.line.rating_a

    def impedance(self, base_kva: float) -> complex:
        """Per unit."""
        return complex(self.line.r_ohm, self.line.x_ohm) * base_kva / (1000 * self.kv**2)


class Brief(Section):
    party: Party
    horizon: Horizon
    cascade: Cascade
    ties: tuple[TieBrief, ...]
    grid: Wholesale | None
    """The operator's alone."""
    buy_price: Series
    base_kva: float
    turn: int
    """Its place among the parties, which keeps them from all changing their commitments at once."""
    reach: int
    """No two connected parties are more tie-lines apart than this, whichever are cut."""
    voltage_margins: list[list[list[float]]] | None = None
    """[fall and rise, intervals, buses]: what it keeps from its voltage limits."""

    @property
    def prices(self) -> Floats:
        return spread(self.buy_price, self.horizon.intervals)

    @property
    def price_scale(self) -> float:
        return float(np.abs(self.prices).mean()) or 1.0

    @property
    def money_unit(self) -> float:
        """The worth of one per unit of power for one interval."""
        return self.price_scale * self.base_kva * self.horizon.hours

    def with_peers(self, peers: Collection[str]) -> "Brief":
        """The same with all other tie-lines open."""
        return self.model_copy(update={"ties": tuple(tie for tie in self.ties if tie.peer in peers)})


def briefs(scenario: MicrogridScenario) -> dict[str, Brief]:
    """Each party's share of the scenario. The days held out for the Monte Carlo check are left out."""
    depth = depths(scenario.operator.id, scenario.tie)
    rank = {name: (depth[name], number) for number, name in enumerate(scenario.parties)}
    farthest, margins = reach(scenario.operator.id, scenario.tie), voltage_margins(scenario)

    def end(tie: Tie, name: str) -> TieBrief:
        peer = tie.to_party if tie.from_party == name else tie.from_party
        ties = sum(peer in other.ends for other in scenario.tie)
        in_loop = peer in depths(name, [other for other in scenario.tie if other is not tie])
        return TieBrief(
            line=tie,
            kv=scenario.tie_kv(tie),
            peer=peer,
            peer_leads=rank[peer] < rank[name],
            peer_ties=ties,
            in_loop=in_loop,
        )

    return {
        name: Brief(
            party=party.model_copy(update={"risk": party.risk and split_history(party.risk)[0]}),
            horizon=scenario.horizon,
            cascade=scenario.cascade,
            ties=tuple(end(tie, name) for tie in scenario.tie if name in tie.ends),
            grid=scenario.grid if party is scenario.operator else None,
            buy_price=scenario.grid.buy_price,
            base_kva=scenario.base_kva,
            turn=rank[name][1],
            reach=farthest,
            voltage_margins=margins[name].tolist() if margins else None,
        )
        for name, party in scenario.parties.items()
    }


class PartySchedule(Record):
    devices: dict[str, dict[str, list[float]]]
    """By device and decision."""
    grid_kw: list[float]
    root_voltage_pu: list[float]


class TieEnd(Record):
    state: Literal["open", "signed", "cut"]
    terms: dict[str, list[float]] | None
    signatures: dict[str, str]


class PartyDecision(Record):
    round: int
    action: str
    parties: list[str]
    reason: str
    evidence: dict[str, object]


class PartyOutput(Record):
    status: Ending
    reason: str
    rounds: int
    mismatch_pu: float
    bounds: dict[str, float] = Field(default_factory=dict)
    """By round: the least that it could cost, with its payments, at the prices of then."""
    decisions: list[PartyDecision]
    ties: dict[str, TieEnd]
    schedule: PartySchedule | None
