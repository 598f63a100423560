"""Without faults the simulator takes short cuts. A fault that never strikes makes it go the long way."""

from dataclasses import replace
from pathlib import Path

import pytest
from detection_samples import attack, market

import peerwatt
from peerwatt.agents._market import program
from peerwatt.protocol._keys import RunNotary
from peerwatt.protocol._program import RogueOrder

NEVER = "loss:rate=0"


def outcome(result):
    tables = {path.name: path.read_bytes() for path in Path(result.folder).glob("*.csv")}
    assert "trades.csv" in tables
    told = [
        sorted((key, repr(value)) for key, value in event.items() if key not in ("time", "faults"))
        for event in result.events()
        if event["event"] in ("started", "round", "proof", "suspicion", "decision", "promise")
    ]
    return tables, sorted(told), [result.summary[key] for key in ("rounds", "expelled", "proven_gap")]


@pytest.mark.parametrize("options", [{"feeder": True}, {"ring": True, "supervisor": False}])
def test_it_gives_the_same_bits_with_a_fraction_of_the_signatures(options, tmp_path, monkeypatch):
    signed, sign = [], RunNotary.sign
    monkeypatch.setattr(RunNotary, "sign", lambda *given: signed.append(1) or sign(*given))
    quick, few = attack(tmp_path, market(**options)), len(signed)
    assert outcome(quick) == outcome(attack(tmp_path, market(**options), NEVER))
    assert few < (len(signed) - few) / 4
    assert peerwatt.verify(quick).failures == []


def test_a_dispute_without_any_fault_has_real_signatures(tmp_path, monkeypatch):
    """The mill cheats by itself, so the simulator cannot know beforehand."""
    run, cheats = program.run, {"mill": (RogueOrder("noise", 5),)}
    monkeypatch.setattr(program, "run", lambda own: run(replace(own, rogue=cheats.get(own.id, ()))))
    quick = attack(tmp_path, market())
    assert quick.summary["expelled"] == ["mill"]
    assert peerwatt.verify(quick).failures == []
    assert outcome(quick) == outcome(attack(tmp_path, market(), NEVER))
