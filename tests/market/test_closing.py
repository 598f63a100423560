"""The table of states for closing, and the ways through it that agents and the manager really take."""

import json
from collections import defaultdict
from types import SimpleNamespace

import pytest
from detection_samples import attack, cleared, market

from peerwatt.coordinator._market.closing import TABLE, Ability, Closing, Event, State
from peerwatt.protocol._market.proof import ProofTerms, Share

PROOF = SimpleNamespace(proof=ProofTerms(4, 3, 1.0, closes=True, direct=True), manager=False)
CLOSE = "proposed promised confirmed"


def after(events):
    closing = Closing(PROOF)
    return [event for event in events.split() if not closing.on(Event[event.upper()])], closing.state


@pytest.mark.parametrize(
    ("events", "ignored", "state"),
    [
        (CLOSE, [], State.CLOSED),
        ("agreed voided proposed", ["voided", "proposed"], State.CLOSED),
        ("proposed confirmed outvoted proposed", ["confirmed", "outvoted", "proposed"], State.PROMISING),
        ("proposed promised objected confirmed", ["confirmed"], State.CONTESTED),
        ("proposed promised objected outvoted", [], State.CLOSED),
        ("proposed promised objected voided outvoted confirmed", ["outvoted", "confirmed"], State.TRADING),
    ],
)
def test_events_lead_where_the_manual_says(events, ignored, state):
    assert after(events) == (ignored, state)


def reached(state, without=()):
    found = [state]
    for one in found:
        found += {to for event, to in TABLE[one].items() if event not in without and to not in found}
    return set(found)


def test_no_state_is_idle_or_a_dead_end_and_none_closes_without_the_promises():
    assert reached(State.TRADING) == set(State)
    assert {event for row in TABLE.values() for event in row} == set(Event)
    assert all(State.CLOSED in reached(state, [Event.AGREED]) for state in State)
    assert State.CLOSED not in reached(State.TRADING, [Event.AGREED, Event.PROMISED])


@pytest.mark.parametrize(
    ("lacking", "converged", "gains", "agreed"),
    [
        ([], 0, [4, 4, 4], True),
        ([], 0, [3, 3, 3], False),
        ([], 0, [1, 1, 99], False),
        ([], 1, [1, 1, 99], True),
        ([Ability.PROMISES], 0, [1, 1, 99], True),
        ([], 40, None, False),
        ([], 41, None, True),
        ([Ability.PROOF], 0, [4, 4, 4], False),
        ([Ability.PROOF], 1, None, True),
    ],
)
def test_all_agree_on_a_proof_or_else_once_converged(lacking, converged, gains, agreed):
    """The regrets come to 0.0105, so a proof takes a gain of 10.5."""
    closing = Closing(PROOF)
    closing.lacking.update(lacking)
    for all_converged in [True, False] + [True] * converged:
        closing.count(all_converged)
    assert closing.all_agree(gains and [Share(0.0035, gain=gain) for gain in gains], 9) == agreed


@pytest.mark.parametrize(
    ("feeder", "faults", "way", "takers"),
    [
        (False, [], CLOSE, 4),
        (True, [], CLOSE, 5),
        (False, ["mill,mode=refuse,target=shop"], "proposed promised objected " * 2 + CLOSE, 4),
        (True, ["mill,mode=refuse,target=shop"], "proposed promised voided " + CLOSE, 5),
    ],
)
def test_agents_and_manager_take_the_same_way(tmp_path, monkeypatch, feeder, faults, way, takers):
    ways, on = defaultdict(list), Closing.on

    def recorded(self, event):
        if moved := on(self, event):
            ways[self].append(event.name.lower())
        return moved

    monkeypatch.setattr(Closing, "on", recorded)
    assert cleared(attack(tmp_path, market(feeder=feeder), *faults))
    assert list(ways.values()) == [way.split()] * takers


@pytest.mark.parametrize(
    ("shape", "after"),
    [({"ring": True}, 2), ({}, 1), ({"feeder": True}, 2)],
    ids=str,
)
def test_the_promises_of_an_agent_that_crashes_stand(tmp_path, shape, after):
    """The mill's generator stays off, so it buys all that it has sold from the retailer at 0.30."""
    honest = attack(tmp_path, market(**shape))
    events = map(json.loads, (honest.folder / "events.jsonl").read_text().splitlines())
    promised = max(event["round"] for event in events if event["event"] == "promise")
    result = attack(tmp_path, market(**shape), f"crash:agent=mill,round={promised + after}")
    assert cleared(result, absent=["mill"]) and result.rows("trades") == honest.rows("trades")
    assert result.summary["proof"] is None and "mill dropped out" in result.summary["warnings"][-1]
    before, now = ({row["agent"]: row for row in one.rows("bills")} for one in (honest, result))
    assert all(now[id]["total"] == pytest.approx(before[id]["total"]) for id in ("home", "shop", "farm"))
    sold = sum(row["peer_kw"] for row in result.rows("schedule") if row["agent"] == "mill")
    assert sold > 10 and now["mill"]["grid"] == pytest.approx(0.3 * sold)


def test_a_manager_takes_no_huge_gain_on_trust_even_once_all_are_settled():
    closing = Closing(SimpleNamespace(**vars(PROOF) | {"manager": True}))
    closing.count(all_converged=True)
    assert not closing.all_agree([Share(0.0035, gain=gain) for gain in (1, 1, 99)], 9)


@pytest.mark.parametrize(("add_up", "closes_on"), [(True, [83, 85]), (False, [])])
def test_settled_rounds_that_are_not_in_a_row_end_the_wait_for_a_proof_only_if_added_up(add_up, closes_on):
    closing, agreed = Closing(PROOF), []
    for round in range(2, 87):
        closing.count(round % 2 == 1, add_up=add_up)
        agreed += [round] * closing.all_agree(None, round)
    assert agreed == closes_on
