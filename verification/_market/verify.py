"""Judges a market's result from its files, against the central optimum and an AC power flow.

A folder from before the proof has fewer columns and figures, and is judged by the scale of its time.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from peerwatt.coordinator._market.proof import floors
from peerwatt.coordinator._market.stopping import allowed_imbalance_kw, market_terms
from peerwatt.netmanager._powerflow import PowerFlowError
from peerwatt.outcome._market.accounts import largest_imbalance
from peerwatt.outcome._market.clearing import reach
from peerwatt.outcome._market.decisions import decision_headlines
from peerwatt.outcome._market.evidence import unsupported_expulsions
from peerwatt.outcome._market.indicators import INDICATORS
from peerwatt.outcome._market.proof import PROOF, Proof
from peerwatt.outcome._scheme import Table, Verdict
from peerwatt.outcome._stored import StoredResult
from peerwatt.scenario._market.schema import MANAGER_ID, MarketScenario
from peerwatt.solvers._solution import SolverError
from peerwatt.verification._market import checks
from peerwatt.verification._market.reference import CentralMarket, Optimum
from peerwatt.verification._rederived import differences

_REFERENCE_ERROR = 1e-4
"""The share of the scale by which the central solve itself may be off."""
_UNSIGNED = ("signatures and the proof, since it was solved centrally and has none",)
_LOCAL_REFERENCE = (
    "whether the feeder's limits allow a still cheaper schedule, as the central optimum is only a local one"
)


def verify(result: StoredResult) -> Verdict:
    scenario = result.scenario
    assert isinstance(scenario, MarketScenario)
    return _Audit(result, scenario).verdict()


class _Audit:
    def __init__(self, result: StoredResult, scenario: MarketScenario) -> None:
        self._result, self._scenario, self._terms = result, scenario, market_terms(scenario)
        self._clearing, self._models = checks.read_clearing(result, scenario)
        self._before_proofs = "proven_gap" not in result.summary and not result.has(PROOF)
        self._figures: dict[str, Any] = {"central_cost": None, "gap": None}
        self._proven: float | None = None
        """The bound that the result claims on its true gap."""
        self._allowed = max(scenario.market.gap, _REFERENCE_ERROR)
        self._unchecked: list[str] = []

    def verdict(self) -> Verdict:
        clearing = self._clearing
        for account in () if self._before_proofs else clearing.accounts:
            account.cover()
        self._figures["max_imbalance_kw"] = largest_imbalance(clearing.accounts, clearing.outside)
        failures = [*checks.signatures(self._result, clearing), *self._agents(), *self._network()]
        if self._result.central:
            failures += [*self._as_solved(), *self._optimality()]
            return Verdict(self._figures, failures, [*_UNSIGNED, *self._unchecked])
        if not self._before_proofs:
            failures += unsupported_expulsions(self._result, self._scenario)
        if self._result.summary["status"] == "converged":
            failures += self._as_first_released() if self._before_proofs else self._derived()
        failures += self._optimality()
        return Verdict(self._figures, failures, self._unchecked)

    def _agents(self) -> Iterator[str]:
        allowed = allowed_imbalance_kw(self._scenario)
        for account in self._clearing.accounts:
            agent, outside = account.agent, account.agent.id in self._clearing.outside
            if not (outside and agent.trader):
                size = agent.size_kw() or self._terms.power_scale
                yield from checks.devices(agent.id, self._models[agent.id], size)
            if not outside:
                most = allowed[agent.id] if self._terms.metered else np.inf
                yield from checks.connection(account, self._models[agent.id], self._scenario, most)
            rides_free = outside and self._before_proofs and not account.has_retailer
            yield from checks.balance(account, np.inf if rides_free else allowed[agent.id])

    def _network(self) -> Iterator[str]:
        feeder, state = self._scenario.feeder, self._clearing.state
        if feeder and state is None:
            yield "the AC power flow of the schedule has no solution"
        elif feeder and state:
            self._figures |= {**state.figures, "limits_held": not state.breaches()}
            yield from state.breaches() if feeder.manager else ()

    def _summary(self) -> dict[str, Any]:
        clearing = self._clearing
        figures: dict[str, Any] = {"total_cost": clearing.cost, "traded_kwh": clearing.traded_kwh}
        figures |= clearing.money() | {"network": clearing.network(cleared=True)}
        if self._result.summary.keys().isdisjoint(INDICATORS):  # An earlier release wrote it.
            return {key: value for key, value in figures.items() if key not in INDICATORS}
        return figures

    def _as_first_released(self) -> Iterator[str]:
        tables, summary = self._clearing.tables(), self._summary()
        bills = tables["bills.csv"]
        tables["bills.csv"] = Table(bills.columns[:-2], [row[:-2] for row in bills.rows])
        del summary["to_pay"], summary["worse_off"]
        return differences(self._result, tables, summary)

    def _as_solved(self) -> Iterator[str]:
        clearing = self._clearing
        summary = self._summary() | clearing.proof(None) | {"headlines": clearing.headlines(None)}
        summary |= {} if clearing.unqualified else {"central_optimum": reach(clearing.local)}
        yield from differences(self._result, clearing.tables(), summary)
        for account in clearing.accounts:
            yield from checks.bill_alone(clearing, account, self._terms)

    def _derived(self) -> Iterator[str]:
        result, clearing, scenario = self._result, self._clearing, self._scenario
        proof = Proof.model_validate(result.document(PROOF))
        inside = [agent.id for agent in scenario.agent if agent.id not in clearing.outside]
        prices = {id: np.array(clearing.marginals.get(id, ())) for id in inside}
        if scenario.managed_feeder and clearing.bus_prices is not None:
            prices[MANAGER_ID] = clearing.bus_prices
        yield from proof.forgeries(result, prices)
        self._figures |= clearing.proof(proof.gap)
        self._proven = None if clearing.local else proof.gap
        if proof.gap and proof.cut_short(scenario):
            self._allowed = max(self._allowed, proof.gap + _REFERENCE_ERROR)
        summary = self._summary() | {
            **proof.deadline(scenario),
            "case": scenario.name,
            "currency": scenario.currency,
            "reason": "",
            **clearing.proof(proof.gap),
            "headlines": decision_headlines(result.summary["decisions"]) + clearing.headlines(proof.gap),
        }
        yield from differences(result, clearing.tables(), summary)
        last = max(one.rounds for one in proof.shares.values())
        if result.summary["rounds"] < last or (result.summary["rounds"] > last and not clearing.outside):
            yield "summary.json: rounds is not what the participants signed"
        for warning in {*proof.warnings(scenario), *clearing.warnings()}.difference(
            result.summary["warnings"]
        ):
            yield f"summary.json lacks the warning: {warning}"
        for account in clearing.accounts:
            signed = proof.shares.get(account.agent.id)
            # An agent of somebody else's making need not give that bill.
            if account.agent.id in clearing.alone or signed is None or signed.signature:
                yield from checks.bill_alone(clearing, account, self._terms)

    def _optimality(self) -> Iterator[str]:
        self._figures["total_cost"] = cost = self._clearing.cost
        if all(agent.id in self._clearing.outside for agent in self._scenario.agent):
            return
        try:
            best, scale = self._reference()
        except (SolverError, PowerFlowError) as error:
            yield f"there is no reference to compare with: {error}"
            return
        central, least = best.cost, best.bound
        gap, sure = max(cost - least, central - cost) / scale, abs(cost - central) / scale
        self._figures |= {"central_cost": central, "gap": gap, "gap_scale": scale}
        self._figures["central_optimum"] = reach(best.local)
        self._unchecked += [_LOCAL_REFERENCE] * best.local
        if least < central:
            note = "the central search was cut off, so the gap is measured from its lower bound"
            self._figures |= {"central_bound": least, "note": note}
        if sure > self._allowed and (least == central or cost > central):
            yield f"the cost {cost:.6g} is {sure:.3%} from the central optimum {central:.6g}"
        elif gap > self._allowed:
            yield f"the central search was cut off, and only bounds the optimum from below, at {least:.6g}"
        if self._proven is not None and (cost - central) / scale > self._proven + _REFERENCE_ERROR:
            local = replace(self._clearing, unqualified=False).local
            why = "the proof holds only near this schedule" if local else "a share of the proof is false"
            yield f"{why}: the gap is {sure:.3%}, not {self._proven:.3%}"

    def _reference(self) -> tuple[Optimum, float]:
        """The central optimum, and what the gap is a share of."""
        clearing, scenario = self._clearing, self._scenario
        outside, cut = clearing.outside, [(one, other) for one, other in self._result.summary["cut_links"]]
        if self._before_proofs:
            market = CentralMarket(scenario, outside, cut, outsiders_idle=True)
            best = market.solve()
            return best, max(abs(best.cost), clearing.paid, 0.01 * market.money)
        floor = sum(own for id, own in floors(scenario).items() if id not in outside)
        floor = floor or self._terms.power_scale * self._terms.price_scale
        gain = clearing.paid if clearing.saving is None else max(clearing.saving, 0.0)
        standing = [one for one in clearing.trades if one.kw.any() and set(one.link.ends) & set(outside)]
        market = CentralMarket(scenario, outside, cut, gain + floor, standing=standing)
        best = market.solve()
        if best.local and clearing.cost < best.cost - _REFERENCE_ERROR * (gain + floor):
            with suppress(SolverError, PowerFlowError):  # The market has found a better local optimum.
                again = market.solve_from({one.agent.id: one.injection for one in clearing.accounts})
                best = min(best, again, key=lambda one: one.cost)
        # Where there is no optimum without trading, the figure from the files stands.
        with suppress(SolverError, PowerFlowError):
            gain = gain if standing else market.cost_without_links() - best.cost
        return best, max(gain, 0.0) + floor
