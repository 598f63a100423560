"""Judges the host's folder, or a member's, from that folder alone, and says what it could not check."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from peerwatt.agents._market.brief import AgentBrief
from peerwatt.community._files.market import PublicMarket, differing_keys
from peerwatt.community._results.host import HostResult, host_result
from peerwatt.community._results.member import cleared_outcome, objections, own_clearing
from peerwatt.community._results.papers import (
    PAPERS,
    Admission,
    HostPapers,
    MemberPapers,
    Receipt,
    Statement,
)
from peerwatt.coordinator._market.stopping import allowed_imbalance_kw
from peerwatt.outcome._market.accounts import largest_imbalance
from peerwatt.outcome._scheme import Outcome, Verdict
from peerwatt.outcome._stored import HOST, StoredResult
from peerwatt.outcome._text import json_data
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._wording import gap_percent, listing
from peerwatt.verification._market import checks
from peerwatt.verification._rederived import differences

_NO_OPTIMUM: dict[str, Any] = {"central_cost": None, "gap": None}
_SUMMED_UP = (
    "status",
    "reason",
    "rounds",
    "total_cost",
    "traded_kwh",
    "cut_links",
    "expelled",
    "absent",
    "headlines",
    "warnings",
)
_ONLY_LOCAL = "whether the feeder's limits allow a cheaper schedule far from this one, as the proof is local"
_NOT_BY_THE_HOST = (
    "the central optimum, since the members' costs are not here. The proven gap rests on their signed shares",
    "the members' devices and tariffs. Each owner can verify its own folder",
)
_NOT_BY_A_MEMBER = (
    "the central optimum and the other members' shares. The proven gap rests on the host's signature",
    "the power flow, the network prices and the rebate, which rest on the host's signature",
    "the other members' trades, and the evidence for any expulsion. The host's folder holds those",
)


def verify(result: StoredResult) -> Verdict:
    verdict = _of_host(result) if result.side == HOST else _of_member(result)
    assert isinstance(result.scenario, MarketScenario)
    gap, asked = verdict.figures.get("proven_gap"), result.scenario.market.gap
    if result.summary.get("proof") == "local":
        verdict = replace(verdict, unchecked=[_ONLY_LOCAL, *verdict.unchecked])
    if gap is not None and gap <= asked:
        return verdict
    proven = "nothing was proven" if gap is None else f"only {gap_percent(gap)} was proven"
    doubt = f"whether the cost is within {gap_percent(asked)} of the optimum, as {proven}"
    return replace(verdict, unchecked=[doubt, *verdict.unchecked])


def rederive(result: StoredResult) -> tuple[HostResult, list[str]]:
    """The host's result as it follows from the signed papers, and where the files differ from it."""
    market, papers = result.scenario, HostPapers.model_validate(result.document(PAPERS))
    if not isinstance(market, PublicMarket):
        raise ValueError("the scenario is not a community's market")
    again, failures = host_result(market, papers, unqualified="proof" not in result.summary), []
    if changed := list(differing_keys(market.view(), papers.opening.market)):
        failures.append(f"the scenario is not the market that the members joined: see {listing(changed, 5)}")
    if (result.run_id, result.verify_keys) != (again.record.run_id, again.record.verify_keys):
        failures.append("summary.json: the run id or a key does not follow from the files")
    return again, [*failures, *_differences(result, again.outcome)]


def _of_host(result: StoredResult) -> Verdict:
    again, failures = rederive(result)
    clearing, details = again.clearing, again.outcome.details
    figures = _NO_OPTIMUM | {"max_imbalance_kw": largest_imbalance(clearing.accounts, clearing.outside)}
    if state := clearing.state:
        figures |= {**state.figures, "limits_held": not state.breaches()}
    figures |= {"proven_gap": details["proven_gap"], "total_cost": again.outcome.total_cost}
    return Verdict(figures, failures, _NOT_BY_THE_HOST)


def _of_member(result: StoredResult) -> Verdict:
    scenario, papers = result.scenario, MemberPapers.model_validate(result.document(PAPERS))
    assert isinstance(scenario, MarketScenario)
    (agent,), opening = scenario.agent, Admission.model_validate(papers.admission.body).opening
    admission = Admission.opened(papers.admission, opening.run_id, opening.host_key)
    statement = Statement.opened(papers.statement, opening.run_id, result.verify_keys[agent.id])
    if papers.receipt is None or statement.output is None:
        return Verdict(_NO_OPTIMUM, ["it holds no receipt from the host"])
    receipt = Receipt.opened(papers.receipt, opening.run_id, opening.host_key)
    if {admission.member, receipt.member} != {agent.id} or result.run_id != opening.run_id:
        return Verdict(_NO_OPTIMUM, ["its papers are those of another member or another run"])
    terms = AgentBrief.model_validate(admission.brief | {"agent": agent}).terms
    (account,), models, marginals = checks.read_accounts(result, scenario, reactive=terms.reactive)
    clearing = replace(
        own_clearing(scenario, account, admission, receipt, marginals),
        alone=checks.read_alone(result),
        unqualified="proof" not in result.summary,
    )
    allowed = allowed_imbalance_kw(scenario)[agent.id]
    failures = [
        *objections(clearing, admission, receipt, statement.output.trades),
        *checks.devices(agent.id, models[agent.id], agent.size_kw()),
        *checks.connection(account, models[agent.id], scenario, allowed if terms.metered else np.inf),
        *checks.balance(account, allowed),
        *checks.bill_alone(clearing, account, terms),
        *_differences(result, cleared_outcome(clearing, receipt)),
    ]
    own = {"max_imbalance_kw": largest_imbalance([account], ()), "proven_gap": receipt.details["proven_gap"]}
    return Verdict(_NO_OPTIMUM | own | {"total_cost": clearing.cost}, failures, _NOT_BY_A_MEMBER)


def _differences(result: StoredResult, outcome: Outcome) -> Iterator[str]:
    summary = json_data({key: getattr(outcome, key) for key in _SUMMED_UP} | dict(outcome.details))
    yield from differences(result, outcome.tables, summary)
    for name, document in outcome.documents.items():
        if result.document(name) != json_data(document):
            yield f"{name} does not follow from the signed papers"
