"""What a party is told: its own assets, its tie-lines and the settings; and what it hands back."""

import math
from collections.abc import Collection
from typing import Literal, TypeAlias

import numpy as np

from peerwatt.agents._microgrids.risk import split_history
from peerwatt.protocol._program import Floats
from peerwatt.scenario._microgrids.schema import Cascade, MicrogridScenario, Party, Wholesale
from peerwatt.scenario._microgrids.ties import Tie, depths, reach
from peerwatt.schema._values import Horizon, Record, Section, Series, spread

P, Q, V_FROM, V_TO, CURRENT = range(5)
"""Rows of a tie-line's values, per unit: P and Q at the from end, squared voltages, squared current."""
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
    farthest = reach(scenario.operator.id, scenario.tie)

    def end(tie: Tie, name: str) -> TieBrief:
        peer = tie.to_party if tie.from_party == name else tie.from_party
        ties = sum(peer in other.ends for other in scenario.tie)
        return TieBrief(
            line=tie, kv=scenario.tie_kv(tie), peer=peer, peer_leads=rank[peer] < rank[name], peer_ties=ties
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
    decisions: list[PartyDecision]
    ties: dict[str, TieEnd]
    schedule: PartySchedule | None
