"""`verify` must fail on a result that was edited, and on one that is consistent but wrong."""

import csv
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from microgrid_samples import column, run, town, verified
from pytest import approx

from peerwatt.outcome._stored import open_result
from peerwatt.verification._microgrids.checks import device_failures, network_verdict
from peerwatt.verification._microgrids.verify import read_schedule
from peerwatt.verification._verify import verify_result


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return run(town(cascade={"draws": 200}), tmp_path_factory.mktemp("town"))


@pytest.fixture
def copy(result, tmp_path):
    return shutil.copytree(result.folder, tmp_path / "copy")


def edit_cell(path, name, change, **where):
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    row = next(row for row in rows if all(row[key] == value for key, value in where.items()))
    row[name] = change(float(row[name]))
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


def failures(folder):
    return "\n".join(verify_result(open_result(folder)).failures)


def test_the_untouched_result_passes_and_its_bills_add_up(result):
    figures = verified(result)
    assert figures["central_bound"] <= figures["central_cost"] + 1e-6
    assert figures["gap"] < 3e-4
    assert sum(column(result, "bills.csv", "total")) == approx(result.summary["total_cost"])
    assert sum(column(result, "bills.csv", "p2p")) == approx(0, abs=1e-9)


def test_the_tie_line_price_is_the_marginal_cost_of_a_free_generator(result):
    output = np.array(column(result, "devices.csv", "p_kw", agent="south", kind="generator"))[[0, 2]]
    prices = np.array(column(result, "ties.csv", "price", to_party="south"))[[0, 2]]
    assert prices == approx(0.1 + 0.002 * output, rel=5e-3)


@pytest.mark.parametrize(
    ("file", "name", "change", "where", "failure"),
    [
        ("ties.csv", "price", lambda x: x * 1.0001, {}, "operator has not signed"),
        (
            "devices.csv",
            "output_kw",
            lambda x: x + 5,
            {"kind": "generator"},
            "off its schedule in interval 0",
        ),
        ("devices.csv", "on", lambda x: 0.5, {"kind": "generator"}, "neither on nor off"),
        ("devices.csv", "on", lambda x: "nan", {"kind": "generator"}, "not finite"),
        ("devices.csv", "discharge_kw", lambda x: 1, {"kind": "battery"}, "exclusive charge and discharge"),
        ("devices.csv", "reserve_up_kw", lambda x: 500, {"kind": "generator"}, "output and reserve"),
        ("parties.csv", "grid_kw", lambda x: x - 2, {}, "the substation is"),
        ("schedule.csv", "p_kw", lambda x: x + 1, {}, "schedule.csv, line 2: p_kw"),
        ("trades.csv", "kw", lambda x: x + 1, {}, "trades.csv, line 2: kw"),
        ("bills.csv", "total", lambda x: x - 1, {}, "bills.csv, line 2: total"),
        ("network.csv", "voltage_pu", lambda x: 0.99, {}, "network.csv, line 2: voltage_pu"),
        ("montecarlo.csv", "dispatch_cost", lambda x: 0, {}, "montecarlo.csv, line 2: dispatch_cost"),
    ],
)
def test_an_edited_table_fails(copy, file, name, change, where, failure):
    edit_cell(copy / file, name, change, **where)
    assert failure in failures(copy)


@pytest.mark.parametrize(
    ("file", "change", "failure"),
    [
        ("summary.json", lambda data: data.update(total_cost=1.0), "total_cost does not follow"),
        ("summary.json", lambda data: data.update(absent=["north"]), "north must either"),
        ("signatures.json", lambda data: data["ties"][1]["signatures"].pop("south"), "south has not signed"),
    ],
)
def test_an_edited_document_fails(copy, file, change, failure):
    data = json.loads((copy / file).read_text())
    change(data)
    (copy / file).write_text(json.dumps(data))
    assert failure in failures(copy)


@pytest.mark.slow
def test_a_schedule_that_agrees_but_is_not_optimal_fails(tmp_path):
    hasty = run(town(cascade={"tolerance": 0.1, "penalty": 30, "max_gap": 3e-4}), tmp_path)
    assert hasty.summary["status"] == "converged"
    assert "from the central cost" in failures(hasty.folder)


def test_limits_are_judged_in_the_ac_power_flow(result):
    schedule = read_schedule(result)
    narrow = replace(schedule.ties[0], line=schedule.ties[0].line.model_copy(update={"rating_a": 1.0}))
    assert "is loaded to" in "".join(
        network_verdict(replace(schedule, ties=(narrow, schedule.ties[1]))).failures
    )
    assets = schedule.parties["south"].assets
    party = assets.brief.party
    strict = party.model_copy(update={"feeder": party.feeder.model_copy(update={"v_min_pu": 1.01})})
    assets.brief = assets.brief.model_copy(update={"party": strict})
    assert "the AC voltage at bus 2 of south is 0.9" in "".join(network_verdict(schedule).failures)


def test_the_cap_on_risk_is_judged(result):
    schedule = read_schedule(result)
    assets = schedule.parties["north"].assets
    for device in assets.devices.values():
        if device.on is not None:
            device.model.decisions["reserve_up_kw"].value = np.full(3, -20.0)
    assert any(
        "past the cap on expected energy not supplied" in failure for failure in device_failures(schedule)
    )
