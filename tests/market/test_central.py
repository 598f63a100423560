"""`run --central` gives the prices and bills that the agents reach by themselves."""

import pytest
from community_runs import village
from deployed_runs import peerwatt as command
from pytest import approx
from sharing_samples import FAULTS

import peerwatt

VOLTAGE = {"feeder.v_max_pu": 1.0015, "feeder.network.lines.1.rating_a": 200}
TRADERS = [
    {"id": "a", "role": "producer", "trader": {"cost_quadratic": 0.01, "cost_linear": 0.1, "max_kw": 20}},
    {"id": "b", "role": "consumer", "trader": {"cost_quadratic": 0.03, "cost_linear": 0.5, "max_kw": 20}},
]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        VOLTAGE,
        VOLTAGE | {"agent.ann.phase": "a", "feeder.v_max_pu": 1.01},
        {"feeder.model": "conic"},
        {"feeder": None, "agent": TRADERS},
    ],
    ids=["line", "voltage", "phases", "losses", "traders"],
)
def test_it_agrees_with_the_rounds(tmp_path, settings):
    scenario = peerwatt.load(
        village(tmp_path), settings | {"market.tolerance": 5e-5, "market.stopping": "residuals"}
    )
    central = peerwatt.run(scenario, out=tmp_path / "central", central=True)
    rounds = peerwatt.run(scenario, out=tmp_path / "rounds", simulate=True)
    assert central.tables == rounds.tables and central.summary["central"]
    for table, column, within in (("schedule", "network_price", 2e-3), ("bills", "total", 0.05)):
        own, agreed = ([row[column] for row in result.rows(table)] for result in (central, rounds))
        assert own == approx(agreed, abs=within) and (any(own) or not scenario.feeder)
    verdict = peerwatt.verify(central)
    assert verdict.ok and "solved centrally" in str(verdict.unchecked)
    assert "Solved centrally" in peerwatt.report(central).read_text()


def test_edits_and_a_false_mark_fail(tmp_path):
    case = FAULTS / "opposite-errors-are-not-netted"
    bills = peerwatt.run(case, out=tmp_path / "central", central=True).folder / "bills.csv"
    bills.write_text(bills.read_text().replace("left,", "left,1"))
    summary = peerwatt.run(case, out=tmp_path / "rounds", simulate=True).folder / "summary.json"
    summary.write_text(summary.read_text().replace("{", '{"central": true,', 1))
    assert not peerwatt.verify(bills.parent).ok and not peerwatt.verify(summary.parent).ok


def test_an_infeasible_market_is_named(tmp_path):
    scenario = peerwatt.load(FAULTS / "opposite-errors-are-not-netted", {"grid": None})
    result = peerwatt.run(scenario, out=tmp_path, central=True)
    assert result.status == "infeasible" and "2 kW out" in result.summary["reason"]


@pytest.mark.parametrize("words", [["phases"], ["street", "--fault", "loss:rate=0.1"]])
def test_what_it_cannot_do_is_refused(tmp_path, words, capsys):
    assert command("run", *words, "--central", "--out", tmp_path / "out") == 2
    assert "--central" in capsys.readouterr().err
