"""`verify` must fail on files that were edited, and on a run whose agents acted against their interest."""

import csv
import json
import shutil

import pytest
from phase_samples import microgrid, run

from peerwatt.agents._phases import planner
from peerwatt.outcome._stored import open_result
from peerwatt.verification._verify import verify_result

STORE = {"capacity_kwh": 20, "charge_kw": 5, "discharge_kw": 5}
DATA = microgrid(
    [
        {
            "id": "homes",
            "load": [{"kw": kw, "phase": phase} for kw, phase in zip((30, 10, 10), "abc", strict=True)],
        },
        {"id": "engine", "phase": "a", "generator": [{"max_kw": 40, "cost_linear": 0.5}]},
        {
            "id": "depot",
            "phase": "a",
            "vehicle": [STORE | {"departure": 2, "soc_required": 0.7}],
            "shiftable_load": [{"kw": 2, "max_kw": 4}],
        },
    ],
    2,
    risk={"scenarios": 2},
    balancing={"forward": False},
)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return run(DATA, tmp_path_factory.mktemp("phases") / "result").folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy")


def failures(folder):
    return "\n".join(verify_result(open_result(folder)).failures)


def edit(path, where, **changes):
    """Adds to some cells of the last row that matches."""
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    row = [row for row in rows if where.items() <= row.items()][-1]
    row |= {column: float(row[column]) + change for column, change in changes.items()}
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(row))
        writer.writeheader()
        writer.writerows(rows)


def edit_json(path, change):
    data = json.loads(path.read_text())
    change(data)
    path.write_text(json.dumps(data))


def test_the_untouched_result_passes(folder):
    assert failures(folder) == ""


VEHICLE, SHIFTED, ENGINE = {"kind": "vehicle"}, {"kind": "shiftable_load"}, {"kind": "generator"}


@pytest.mark.parametrize(
    ("file", "where", "changes", "expected"),
    [
        ("devices.csv", VEHICLE, {"charge_kw": -1, "stored_kwh": -0.95}, "vehicle_0 breaks a limit by 0.95"),
        ("devices.csv", VEHICLE, {"discharge_kw": 0.1}, "both charge_kw and discharge_kw"),
        ("devices.csv", SHIFTED, {"raised_kw": -1, "backlog_kwh": 1}, "shiftable_load_0 breaks a limit by 1"),
        ("devices.csv", ENGINE, {"output_kw": -3, "p_kw": -3}, "interval 1 is 1.98 kW outside the band"),
        ("devices.csv", ENGINE, {"p_kw": 1}, "p_kw is"),
        ("devices.csv", ENGINE, {"scheduled_kw": 1}, "scheduled_kw of engine"),
        ("preliminary.csv", ENGINE, {"output_kw": 5, "p_kw": 5}, "not the one that its scenario leads to"),
        ("phases.csv", {}, {"signal": 0.1}, "phases.csv, line 7: signal"),
        ("balance.csv", {}, {"voltage_unbalance_after": 0.001}, "balance.csv"),
        ("changes.csv", {}, {"bonus": 1}, "changes.csv"),
        ("schedule.csv", {}, {"p_kw": 1}, "schedule.csv"),
        ("bills.csv", {}, {"total": -1}, "bills.csv"),
    ],
)
def test_an_edited_table_fails(folder, file, where, changes, expected):
    edit(folder / file, where, **changes)
    assert expected in failures(folder)


@pytest.mark.parametrize(
    ("file", "change", "expected"),
    [
        ("ledger.json", lambda data: data["deals"].pop(), "does not carry the operator's signature"),
        ("ledger.json", lambda data: data["deals"][0].update(signal=[-9, 4, 5]), "lacks the signature of e"),
        (
            "ledger.json",
            lambda data: data["deals"][0].update(operator_signature="00"),
            "signature of operator",
        ),
        ("ledger.json", lambda data: data.pop("intervals"), "do not fit"),
        ("summary.json", lambda data: data.update(total_cost=1.0), "total_cost"),
        ("summary.json", lambda data: data.update(run_id="another"), "signature"),
    ],
)
def test_an_edited_document_fails(folder, file, change, expected):
    edit_json(folder / file, change)
    assert expected in failures(folder)


def test_a_loosened_band_in_the_stored_scenario_fails(folder):
    path = folder / "scenario" / "scenario.toml"
    path.write_text(path.read_text().replace("kappa = 0.02", "kappa = 0.5"))
    assert "not the one that the operator signed" in failures(folder)


def test_a_signed_change_that_loses_money_fails(tmp_path, monkeypatch):
    honest = planner.Negotiation.offer
    monkeypatch.setattr(planner.Negotiation, "offer", lambda self, signal: honest(self, 3 * signal))
    monkeypatch.setattr(planner, "bonus", lambda *_: 1e9)
    result = run(DATA, tmp_path)
    assert result.summary["status"] == "converged"
    assert "the change of engine in interval 0 lowers its risk-weighted profit" in failures(tmp_path)
