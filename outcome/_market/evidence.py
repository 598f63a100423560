"""Checks the expulsions of a result against the signed statements that it keeps."""

from collections.abc import Iterator, Mapping

from peerwatt.coordinator._market.evidence import Examiner
from peerwatt.coordinator._market.rules import Ruling, market_rules
from peerwatt.coordinator._market.stopping import market_terms
from peerwatt.outcome._stored import StoredResult
from peerwatt.protocol._keys import verify_signature
from peerwatt.protocol._market.reports import SignedBytes
from peerwatt.scenario._market.schema import MarketScenario

EVIDENCE = "evidence.json"


def is_supported(ruling: Ruling, scenario: MarketScenario, run_id: str, keys: Mapping[str, str]) -> bool:
    def holds(signer: str, statement: bytes, signature: bytes) -> bool:
        return verify_signature(run_id, keys.get(signer, ""), statement, signature)

    terms, traders = market_terms(scenario), {agent.id for agent in scenario.agent if agent.trader}
    try:
        statements = list(map(SignedBytes.from_plain, ruling.proof))
    except (LookupError, ValueError):
        return False
    examiner = Examiner(market_rules(scenario, terms), terms, traders, holds)
    return len(ruling.parties) == 1 and examiner.supports(ruling.parties[0], ruling.test, statements)


def unsupported_expulsions(result: StoredResult, scenario: MarketScenario) -> Iterator[str]:
    proofs = result.document(EVIDENCE)["proofs"] if result.has(EVIDENCE) else ()
    statements, supported = {one["decision"]: one["statements"] for one in proofs}, {}
    for at, decision in enumerate(result.summary["decisions"]):
        ruling = Ruling.model_validate({**decision, "proof": statements.get(at, [])})
        if ruling.action == "expel":
            supported[ruling.parties[0]] = is_supported(ruling, scenario, result.run_id, result.verify_keys)
    for id in {**dict.fromkeys(result.summary["expelled"]), **supported}:
        if not supported.get(id):
            yield f"the signed statements in {EVIDENCE} do not support the expulsion of {id}"
