"""Turns the members' statements into the record of a run. No statement is trusted further than it must be.

A member cannot undo the market by what it says afterwards, or by saying nothing: its partners hold its
signatures, and the network manager its injection.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from peerwatt.agents._market.brief import AgentOutput, SignedTrade
from peerwatt.agents._market.outside import at_the_meter
from peerwatt.community._files.market import Member, PublicMarket
from peerwatt.community._results.papers import (
    HostPapers,
    Minutes,
    Opening,
    SignedPaper,
    Statement,
    is_signed,
    mirrored,
    unmasked,
)
from peerwatt.coordinator._market.stopping import allowed_imbalance_kw
from peerwatt.netmanager._market.brief import ManagerOutput
from peerwatt.outcome._market.decisions import is_well_formed
from peerwatt.protocol._program import Floats
from peerwatt.protocol._record import NodeRecord, RunRecord
from peerwatt.scenario._market.partners import links
from peerwatt.scenario._market.schema import MANAGER_ID

_PRIVATE = {"error", "plan", "alone", "marginal_price", "network_price", "signature"}


def public_output(output: AgentOutput) -> AgentOutput:
    """Its signature goes too, as that covers its marginal prices. The whole statement is signed instead."""
    fields = {key: value for key, value in output if key in output.model_fields_set - _PRIVATE}
    return AgentOutput(**fields | {"unrest": min(output.unrest, 1e30)})


def read_statement(signed: SignedPaper, id: str, opening: Opening, intervals: int) -> Statement:
    """Raises `ValueError` if it is not this member's, or could not be an honest one."""
    statement = Statement.opened(signed, opening.run_id, opening.keys[id])
    output = statement.output or AgentOutput(status="")
    lengths = {len(part) for trade in output.trades.values() for part in (trade.kw, trade.price)}
    if output.status == "closed":
        lengths.add(len(statement.injection or ()))
    if (
        lengths - {intervals}
        or output.model_fields_set & _PRIVATE
        or not is_well_formed(output, opening.keys)
    ):
        raise ValueError("the statement is malformed")
    if output.share and min(output.share[:2]) < 0:
        raise ValueError("the statement's share of the proof is negative")
    if not all(is_signed(trade, id, partner, opening) for partner, trade in output.trades.items()):
        raise ValueError("the statement holds a trade that is not signed by both ends")
    int(statement.masked_cost or "0", 16)
    return statement


@dataclass
class Hearing:
    market: PublicMarket
    """Without the links of those who did not join."""
    papers: HostPapers
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        opening, intervals = self.papers.opening, self.market.horizon.intervals
        self._minutes = Minutes.opened(self.papers.minutes, opening.run_id, opening.host_key)
        self._statements = {
            id: read_statement(signed, id, opening, intervals)
            for id, signed in self.papers.statements.items()
        }
        self.cut_short = self._minutes.cut_short
        manager = self._minutes.outputs.get(MANAGER_ID)
        self._manager = ManagerOutput.model_validate(manager) if manager else None
        self._partners, self._allowed_kw = links(self.market), allowed_imbalance_kw(self.market)
        outputs = {id: one.output for id, one in self._statements.items() if one.output}
        self._closed = {id: output for id, output in outputs.items() if output.status == "closed"}
        self._cleared = (
            self._manager.status == "closed" if self._manager else 2 * len(self._closed) >= len(outputs) > 0
        )
        self.record = RunRecord(opening.run_id, {node.id: node for node in self._nodes()}, opening.keys)

    @property
    def members_cost(self) -> float | None:
        """The sum of the members' own social costs, if every one of them gave its part."""
        costs = {id: one.masked_cost for id, one in self._statements.items() if one.masked_cost}
        return unmasked(costs) if len(costs) == len(self.market.agent) else None

    def _nodes(self) -> Iterator[NodeRecord]:
        for member in self.market.agent:
            statement = self._statements.get(member.id) or Statement(error="it handed in no statement")
            output, error = self._output(member, statement), statement.error
            if output is None and statement.output:
                error = error or f"it left the market as {statement.output.status}"
            error = self.papers.opening.absent.get(member.id, error)
            plain = output.plain() if output else None
            yield NodeRecord(member.id, "agent", None, plain, error, statement.counters)
        minutes = self._minutes
        for id, own in minutes.outputs.items():
            yield NodeRecord(id, id.replace("-", "_"), None, own, minutes.errors[id], minutes.counters[id])

    def _output(self, member: Member, statement: Statement) -> AgentOutput | None:
        id, output = member.id, statement.output
        held = {one: mirrored(own.trades[id]) for one, own in self._closed.items() if id in own.trades}
        injection = statement.injection
        if id not in self._closed:
            if not self._cleared:
                return output
            if not held or (self._manager and id in self._manager.out):
                return None
            self.warnings.append(f"{id} gave no account of the close. The trades that it signed stand.")
            output, injection = AgentOutput(status="closed"), None
        assert output
        trades = {one: trade for one, trade in (held | output.trades).items() if one in self._partners[id]}
        sold = _net_sale(trades, self.market.horizon.intervals)
        planned = self._injection(
            id, np.column_stack([sold, 0 * sold]) if injection is None else np.array(injection)
        )
        plan = at_the_meter(planned, (sold - planned[:, 0]) * bool(self.market.grid and not member.trader))
        unsigned = [one for one in output.unsigned if one not in trades]
        return output.changed(plan=plan, trades=trades, unsigned=unsigned)

    def _injection(self, id: str, stated: Floats) -> Floats:
        """The limits were held for what it told the network manager."""
        manager = self._manager
        if not (manager and manager.injections and self._cleared) or id in manager.out:
            return stated
        told = np.array(manager.injections[id])
        if id in self._closed and np.abs(told - stated).max() <= self._allowed_kw[id]:
            return stated
        if id in self._closed:
            self.warnings.append(
                f"{id} stated another schedule than it told the network manager, which stands."
            )
        return told


def _net_sale(trades: Mapping[str, SignedTrade], intervals: int) -> Floats:
    return sum((np.array(trade.kw) for trade in trades.values()), np.zeros(intervals))
