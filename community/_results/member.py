"""A member's own result: its set-points, its trades and its whole bill."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from peerwatt.agents._market.brief import AgentOutput, SignedTrade
from peerwatt.community._results.hearing import public_output
from peerwatt.community._results.host import DUES
from peerwatt.community._results.papers import Admission, Receipt, Statement, is_signed, masked
from peerwatt.coordinator._market.stopping import allowed_imbalance_kw
from peerwatt.outcome._market.accounts import Account, Trade
from peerwatt.outcome._market.clearing import Clearing
from peerwatt.outcome._scheme import Outcome
from peerwatt.protocol._keys import Identity
from peerwatt.protocol._record import NodeRecord
from peerwatt.scenario._market.schema import MarketScenario


@dataclass(frozen=True)
class OwnClearing(Clearing):
    """It has one account."""

    given_rebate: float = 0.0
    given_local: bool = False

    @property
    def local(self) -> bool:
        return self.given_local and not self.unqualified

    @property
    def rebate(self) -> float:
        return self.given_rebate

    def headlines(self, proven_gap: float | None) -> list[str]:
        (account,) = self.accounts
        id, hours = account.agent.id, self.scenario.horizon.hours
        retailer = self.bills[id]["grid"]
        within, beyond = self._amount(self.to_pay(id) - retailer), self._amount(retailer)
        shares = f": {within} in the community, and {beyond} to its retailer"
        sold, bought = (hours * float(kw.sum()) for kw in (account.sold_kw, account.bought_kw))
        saved = "" if self.saving is None else f", which saves it {self._amount(self.saving)}"
        return [
            f"{id} pays {self._amount(self.to_pay(id))}{shares * account.has_retailer}",
            f"It sells {sold:,.2f} kWh to peers and buys {bought:,.2f} kWh{saved}",
            f"The market has cleared{self._how_near(proven_gap)}",
            *self._caveats(),
        ]

    def money(self) -> dict[str, object]:
        id = self.accounts[0].agent.id
        return {"member": id, "saving": self.saving, "to_pay": self.to_pay(id)}


def _book(account: Account, admission: Admission, held: Mapping[str, SignedTrade]) -> list[Trade]:
    trades = []
    for link in admission.links:
        first = link.ends[0] == admission.member
        if signed := held.get(link.ends[first]):
            trades.append(Trade(link, np.array(signed.kw) * (1 if first else -1), np.array(signed.price)))
            account.add(trades[-1])
    account.cover()
    return trades


def statement_of(
    scenario: MarketScenario, admission: Admission, record: NodeRecord, identity: Identity
) -> Statement:
    """An error's own words stay at home, since they may quote the owner's data."""
    if record.output is None:
        return Statement(error="its process did not finish", counters=dict(record.counters))
    output = AgentOutput.model_validate(record.output)
    statement = Statement(output=public_output(output), counters=dict(record.counters))
    if output.status != "closed" or output.plan is None:
        return statement
    account, opening = Account(scenario.agent[0], scenario, output.plan), admission.opening
    _book(account, admission, output.trades)
    statement = statement.changed(injection=list(map(tuple, account.injection.tolist())))
    if opening.absent or len(opening.nonces) < 2:
        return statement
    return statement.changed(masked_cost=masked(account.social_cost, admission.member, identity, opening))


def own_clearing(
    scenario: MarketScenario,
    account: Account,
    admission: Admission,
    receipt: Receipt,
    marginals: Mapping[str, list[float]],
) -> OwnClearing:
    trades, account.network_price = _book(account, admission, receipt.trades), np.array(receipt.network_price)
    # Where a host does not say, any limit that it manages may have made the optimum a local one.
    local = receipt.details.get("local", bool((receipt.details["network"] or {}).get("managed")))
    return OwnClearing(scenario, [account], trades, (), marginals, {}, None, receipt.bill["rebate"], local)


def objections(
    clearing: OwnClearing, admission: Admission, receipt: Receipt, held: Mapping[str, SignedTrade]
) -> Iterator[str]:
    """Where the host's receipt is not what this member signed and planned. `held` are its own trades."""
    id, (account,) = admission.member, clearing.accounts
    for partner, trade in receipt.trades.items():
        if not is_signed(trade, id, partner, admission.opening):
            yield f"the host counts a trade with {partner} that the two did not sign"
    for partner in sorted(held.keys() - {*receipt.absent, *receipt.expelled}):
        own, counted = held[partner], receipt.trades.get(partner)
        if own.promised is None and (counted is None or (counted.kw, counted.price) != (own.kw, own.price)):
            yield f"the host does not count the trade that was signed with {partner}"
    if np.abs(account.injection - receipt.injection).max() > allowed_imbalance_kw(clearing.scenario)[id]:
        yield "the host counts another schedule than the devices follow"
        return
    dues = {item: clearing.bills[id][item] for item in DUES}
    for item, due in (dues | {"to_pay": sum(dues.values()) - clearing.rebate}).items():
        if not np.isclose(due, receipt.bill[item], rtol=1e-6, atol=1e-6):
            yield f"the host bills {receipt.bill[item]:.6g} under {item}, not {due:.6g}"


def cleared_outcome(clearing: OwnClearing, receipt: Receipt) -> Outcome:
    return replace(
        _told(receipt),
        total_cost=clearing.cost,
        traded_kwh=clearing.traded_kwh,
        details=_details(receipt) | clearing.proof(receipt.details["proven_gap"]) | clearing.money(),
        headlines=clearing.headlines(receipt.details["proven_gap"]),
        tables=clearing.tables(),
    )


def _details(receipt: Receipt) -> dict[str, object]:
    return {key: value for key, value in receipt.details.items() if key != "local"}


def _told(receipt: Receipt) -> Outcome:
    return Outcome(
        receipt.status,
        receipt.rounds,
        receipt.reason,
        expelled=receipt.expelled,
        absent=receipt.absent,
        details=_details(receipt) | {"member": receipt.member, "proof": None},
        warnings=receipt.warnings,
    )


def member_outcome(
    scenario: MarketScenario, admission: Admission, record: NodeRecord, receipt: Receipt | None
) -> Outcome:
    id, output = admission.member, AgentOutput.model_validate(record.output or {"status": "unfinished"})
    if receipt is None:
        ours = record.error or f"its own part ended as {output.status}"
        return Outcome(
            "not_converged", output.rounds, f"the host never said whether the market cleared; {ours}"
        )
    if receipt.status != "converged":
        return _told(receipt)
    if id in (*receipt.absent, *receipt.expelled) or output.status != "closed" or output.plan is None:
        how = (
            "was expelled"
            if id in receipt.expelled
            else "is absent"
            if id in receipt.absent
            else "did not finish"
        )
        reason = f"the market cleared, but {id} {how}" + f": {record.error}" * bool(record.error)
        return replace(_told(receipt), status="not_converged", reason=reason)
    account = Account(scenario.agent[0], scenario, output.plan)
    clearing = own_clearing(scenario, account, admission, receipt, {id: output.marginal_price or []})
    clearing = replace(clearing, alone={id: account.bill_for(output.alone)} if output.alone else {})
    outcome = cleared_outcome(clearing, receipt)
    if wrong := list(objections(clearing, admission, receipt, output.trades)):
        return replace(outcome, status="not_converged", reason="; ".join(wrong), headlines=())
    return outcome
