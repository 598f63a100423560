"""What the detection decided, put together from the judges' outputs and from the links that were lost."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any, TypeAlias

from peerwatt.outcome._market.stranded import stranded
from peerwatt.outcome._scheme import Outcome
from peerwatt.protocol._program import Output
from peerwatt.scenario._market.schema import MANAGER_ID, SUPERVISOR_ID, MarketScenario

EVIDENCE = "evidence.json"
Entry: TypeAlias = dict[str, Any]

_BREACHES = {
    "garbage": "kept sending malformed frames",
    "stalled": "stayed alive but did not deliver within the round limit",
    "absurd": "sent or traded amounts beyond all reason",
}
_HEADLINES = 6
_UNWATCHED = "The agents lost the supervisor, so nobody looked for misbehaviour from then on."
_ORDER = ("alarm", "cut", "exclude", "expel")


def shut_out(scenario: MarketScenario, outputs: dict[str, Output]) -> dict[str, str]:
    """The agents that a verdict has really put out of the market, each "expelled" or "excluded"."""
    if scenario.detection.mode != "act":
        return {}
    named: dict[str, str] = {}
    for output in outputs.values():
        named |= {id: why for id, why in output.get("lost", {}).items() if why in ("expelled", "excluded")}
    for entry in [*judged(outputs), *stranded(scenario, outputs)]:
        if entry["action"] in ("expel", "exclude") and named.get(entry["parties"][0]) != "expelled":
            named[entry["parties"][0]] = "expelled" if entry["action"] == "expel" else "excluded"
    if MANAGER_ID in outputs:
        out = outputs[MANAGER_ID]["out"]
        named |= {id: "expelled" for id, why in out.items() if why in ("expelled", "garbage")}
        return {id: why for id, why in named.items() if id in out}
    # A verdict may have come after the close, or have reached only some of the agent's partners.
    dealt_with = {partner for output in outputs.values() for partner in output.get("trades", ())}
    return {id: why for id, why in named.items() if id not in dealt_with}


def with_decisions(outcome: Outcome, scenario: MarketScenario, outputs: dict[str, Output]) -> Outcome:
    """The signed statements behind the decisions are long, so they get a file of their own."""
    entries = _decisions(scenario, outputs, outcome.expelled, outcome.absent)
    proofs = [
        {"decision": at, "statements": proof} for at, one in enumerate(entries) if (proof := one.pop("proof"))
    ]
    lines = [_headline(entry) for entry in entries[:_HEADLINES]]
    if len(entries) > _HEADLINES:
        lines.append(f"{len(entries) - _HEADLINES} more decisions are in summary.json")
    evidence = {EVIDENCE: {"format_version": 1, "proofs": proofs}} if proofs else {}
    return replace(
        outcome,
        details={**outcome.details, "decisions": entries},
        warnings=[*outcome.warnings, *[_UNWATCHED] * (SUPERVISOR_ID in outcome.absent)],
        headlines=[*lines, *outcome.headlines],
        documents={**outcome.documents, **evidence},
    )


def _decisions(
    scenario: MarketScenario, outputs: dict[str, Output], expelled: Collection[str], absent: Collection[str]
) -> list[Entry]:
    """In order, and each once, though several judges may have reached it. Each has its `proof`."""
    found: dict[tuple[Any, ...], Entry] = {}
    entries = [*judged(outputs), *stranded(scenario, outputs), *_breaches(outputs, expelled, absent)]
    for entry in sorted(entries, key=lambda entry: (entry["round"], _ORDER.index(entry["action"]))):
        action, parties = entry["action"], entry["parties"]
        if action == "cut":
            applied = _parted(outputs, *parties) or _parted(outputs, *parties[::-1])
        else:
            applied = action == "alarm" or parties[0] in (*expelled, *absent)
        applied &= scenario.detection.mode == "act" or entry["test"] in ("garbage", "stalled")
        key = (action, frozenset(parties), entry["round"] if action == "alarm" else None)
        found.setdefault(key, {**entry, "applied": applied})
    return list(found.values())


def _headline(entry: Entry) -> str:
    done = {"alarm": "alarm for", "cut": "cut the link between", "expel": "expelled", "exclude": "excluded"}
    what = f"{done[entry['action']]} {' and '.join(entry['parties'])}"
    return f"Round {entry['round']}: {'' if entry['applied'] else 'would have '}{what}: {entry['reason']}"


def judged(outputs: dict[str, Output]) -> Iterator[Entry]:
    for output in outputs.values():
        yield from output.get("decisions", ())


def _parted(outputs: dict[str, Output], one: str, other: str) -> bool:
    return other in outputs.get(one, {}).get("lost", ())


def _breaches(
    outputs: dict[str, Output], expelled: Collection[str], absent: Collection[str]
) -> Iterator[Entry]:
    """Links dropped on the spot. Nobody can check why, so only the manager's word brings blame."""
    seen: defaultdict[tuple[str, str], dict[str, Entry]] = defaultdict(dict)
    for observer, output in outputs.items():
        for loss in output.get("losses", ()):
            facts = {key: value for key, value in loss.items() if key not in ("peer", "cause")}
            if loss["peer"] not in (MANAGER_ID, SUPERVISOR_ID):
                seen[loss["peer"], loss["cause"]][observer] = facts
    for (id, cause), observers in seen.items():
        if id in absent or (id in expelled and MANAGER_ID in observers):
            yield _breach("expel" if id in expelled else "exclude", [id], cause, observers)
        else:
            links = {observer: facts for observer, facts in observers.items() if observer != MANAGER_ID}
            yield from (_breach("cut", [id, one], cause, {one: facts}) for one, facts in links.items())


def _breach(action: str, parties: list[str], cause: str, observers: dict[str, Entry]) -> Entry:
    judge = MANAGER_ID if MANAGER_ID in observers else next(iter(observers))
    others = f" and {len(observers) - 1} more" if len(observers) > 1 else ""
    return {
        "round": min(facts["round"] for facts in observers.values()),
        "action": action,
        "parties": parties,
        "test": cause,
        "reason": f"{parties[0]} {_BREACHES[cause]}, according to {judge}{others}",
        "evidence": {"seen_by": observers},
        "judge": judge,
        "proof": [],
    }
