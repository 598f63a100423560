"""`verify` fails on a result that was edited, or that is not the optimum."""

import csv
import json
import shutil

import pytest
from model_samples import cleared
from result_samples import EXAMPLES, REGRESSIONS

import peerwatt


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
        ("schedule.csv", nudge("p_kw"), "p_kw in schedule.csv"),
        ("schedule.csv", nudge("q_kvar"), "q_kvar in schedule.csv"),
        ("schedule.csv", list.pop, "one row for each interval"),
        ("devices.csv", nudge("p_kw"), "does not follow from its decisions"),
        ("bills.csv", nudge("total"), "the bill of agent"),
        ("network.csv", nudge("voltage_pu"), "AC power flow"),
    ],
)
def test_an_edited_table_fails(folder, name, change, complaint):
    edit(folder / name, change)
    assert complaint in " ".join(peerwatt.verify(folder).failures)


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
    timid = peerwatt.load(EXAMPLES / "battery", {"market.tie_break": 3.0})
    result = peerwatt.run(timid, out=tmp_path / "out", simulate=True)
    assert result.status == "converged"
    assert "from the central optimum" in " ".join(peerwatt.verify(result).failures)
