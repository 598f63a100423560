"""`verify` fails on a result that was edited, or that is not the optimum."""

import csv
import json
import shutil

import pytest
from model_samples import cleared
from result_samples import EXAMPLES, REGRESSIONS

import peerwatt
from peerwatt.solvers import _compile


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return cleared(REGRESSIONS / "mixed-feeder", tmp_path_factory.mktemp("verify") / "out").folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy")


def edit(path, change):
    with path.open(newline="") as file:
        reader = csv.DictReader(file)
        rows = list(reader)
    change(rows)
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, reader.fieldnames)
        writer.writeheader()
        writer.writerows(rows)


def nudge(column):
    def change(rows):
        row = max((row for row in rows if row[column]), key=lambda row: abs(float(row[column])))
        row[column] = repr(float(row[column]) * 1.001)

    return change


@pytest.mark.parametrize(
    ("name", "change", "complaint"),
    [
        ("trades.csv", nudge("kw"), "signed"),
        ("trades.csv", nudge("price"), "signed"),
        ("trades.csv", list.pop, "signed"),
        ("trades.csv", lambda rows: rows.append(rows[0]), "repeated"),
        ("schedule.csv", nudge("p_kw"), "p_kw is"),
        ("schedule.csv", nudge("q_kvar"), "q_kvar is"),
        ("schedule.csv", list.pop, "one row for each interval"),
        ("devices.csv", nudge("p_kw"), "devices.csv, line"),
        ("bills.csv", nudge("total"), "total is"),
        ("network.csv", nudge("voltage_pu"), "voltage_pu is"),
    ],
)
def test_an_edited_table_fails(folder, name, change, complaint):
    edit(folder / name, change)
    assert complaint in " ".join(peerwatt.verify(folder).failures)


def test_sorting_a_table_is_no_edit(folder):
    for name in ("trades.csv", "schedule.csv", "devices.csv", "bills.csv", "network.csv"):
        edit(folder / name, list.reverse)
    assert not peerwatt.verify(folder).failures


def test_a_missing_signature_fails(folder):
    document = json.loads((folder / "signatures.json").read_text())
    document["links"][0]["signatures"].popitem()
    (folder / "signatures.json").write_text(json.dumps(document))
    assert "signed" in " ".join(peerwatt.verify(folder).failures)


def test_an_edited_cost_fails(folder):
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps({**summary, "total_cost": summary["total_cost"] - 1}))
    assert "total_cost" in " ".join(peerwatt.verify(folder).failures)


def test_a_market_that_stopped_short_of_the_optimum_fails(tmp_path):
    timid = peerwatt.load(EXAMPLES / "battery", {"market.tie_break": 3.0, "market.stopping": "residuals"})
    result = peerwatt.run(timid, out=tmp_path / "out", simulate=True)
    assert result.status == "converged"
    assert "proven" in " ".join(result.summary["warnings"])
    assert "from the central optimum" in " ".join(peerwatt.verify(result).failures)


def test_a_reference_that_was_cut_off_is_called_a_bound(tmp_path, monkeypatch):
    """The search is too short to be cut off, so it is made to report a doubt."""
    result = cleared(REGRESSIONS / "battery-mode-gap", tmp_path / "out")
    search = _compile._search
    monkeypatch.setattr(_compile, "_search", lambda problem, negligible: search(problem, negligible) + 0.01)
    verdict = peerwatt.verify(result)
    assert (
        verdict.figures["central_bound"]
        < verdict.figures["central_cost"]
        == pytest.approx(0.541358, abs=1e-6)
    )
    assert "was cut off" in verdict.figures["note"]
    assert "only bounds the optimum" in " ".join(verdict.failures)
