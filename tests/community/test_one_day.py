"""One day of a village with a congested line, in which the host and each owner know only their own files."""

import json
import os
import pickle
import re
import shutil
from contextlib import suppress
from pathlib import Path

import msgpack
import numpy as np
import pytest
from community_runs import PLANTED, Day, split, village
from deployed_runs import peerwatt as command

import peerwatt
from peerwatt.community._results.hearing import read_statement
from peerwatt.community._results.host import host_result
from peerwatt.community._results.member import objections, own_clearing
from peerwatt.community._results.papers import Admission, HostPapers, MemberPapers, Receipt, Statement
from peerwatt.deploy._files import read_identity
from peerwatt.outcome._stored import open_result
from peerwatt.verification._market.checks import read_accounts

PARTIES = ("host", *PLANTED)


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    root = tmp_path_factory.mktemp("village")
    with Day(split(village(root), root / "files"), root / "out") as day:
        for name in PARTIES:
            (tap := day.out / f"{name}.frames").mkdir()
            day.start(
                name, env=os.environ | {"PYTHONPATH": str(Path(__file__).with_name("tap")), "TAP": str(tap)}
            )
        assert not any(day.ended()), day.log("host")
    return day


@pytest.fixture
def papers(day):
    return HostPapers.model_validate_json((day.out / "host/papers.json").read_text())


def test_the_cost_is_that_of_the_central_optimum(day, tmp_path):
    joint = peerwatt.verify(
        peerwatt.run(peerwatt.load(village(tmp_path)), out=tmp_path / "joint", simulate=True)
    )
    host, best = day.summary("host"), joint.figures["central_cost"]
    assert abs(host["total_cost"] - best) <= 1e-3 * joint.figures["gap_scale"]
    assert host["proven_gap"] <= 1e-3
    assert host["total_cost"] == pytest.approx(sum(day.summary(id)["total_cost"] for id in PLANTED), abs=1e-6)
    assert host["network"]["max_loading"] == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("name", PARTIES)
def test_each_folder_verifies_alone_and_says_what_it_cannot(day, name, tmp_path):
    folder = shutil.copytree(day.out / name, tmp_path / "alone")
    verdict = peerwatt.verify(folder)
    assert not verdict.failures
    assert "the central optimum" in verdict.unchecked[0]
    assert "cannot be drawn" not in peerwatt.report(folder).read_text()


def test_the_host_bills_what_the_owners_owe_besides_their_retailers(day):
    owed = {row["agent"]: row["to_pay"] for row in peerwatt.open_result(day.out / "host").rows("bills")}
    for id in PLANTED:
        (bill,) = peerwatt.open_result(day.out / id).rows("bills")
        assert owed[id] == pytest.approx(bill["to_pay"] - bill["grid"])
    assert not (day.out / "host/devices.csv").exists()


def test_no_run_starts_from_a_part_of_a_market(day, tmp_path):
    assert command("run", village(tmp_path), "--warm", day.out / "host", "--out", tmp_path / "warm") == 2


def numbers_in(value):
    """Packed arrays, and msgpack within msgpack, are opened too."""
    if isinstance(value, dict):
        value = [*value, *value.values()]
    if isinstance(value, list | tuple):
        return [number for each in value for number in numbers_in(each)]
    if isinstance(value, str):
        return [float(found) for found in re.findall(r"\d+\.\d+(?:e-\d+)?", value)]
    if not isinstance(value, bytes):
        return [value] if isinstance(value, float) else []
    with suppress(Exception):
        return numbers_in(msgpack.unpackb(value))
    return np.frombuffer(value[: len(value) // 8 * 8], "<f8").tolist()


def seen_by(day, name):
    home = day.folder / ("host" if name == "host" else f"agents/{name}")
    files = [*home.iterdir(), *(day.out / name).rglob("*.*"), day.out / f"{name}.log"]
    seen, frames = numbers_in([file.read_text() for file in files]), 0
    for tap in (day.out / f"{name}.frames").iterdir():
        with tap.open("rb") as file, suppress(EOFError):
            while True:
                seen, frames = seen + numbers_in(pickle.load(file)), frames + 1
    assert frames > day.summary("host")["rounds"]
    return np.abs(seen)


@pytest.mark.parametrize("name", PARTIES)
def test_nobody_sees_a_figure_of_another_owner(day, name):
    seen = seen_by(day, name)
    with np.errstate(all="ignore"):
        found = {
            (id, key)
            for id, own in PLANTED.items()
            for key, figure in own.items()
            if np.isclose(seen, figure, rtol=1e-9, atol=0).any()
        }
    assert found == {(name, key) for key in PLANTED.get(name, ())}


@pytest.mark.parametrize(
    ("name", "file", "column"),
    [
        ("host", "trades.csv", "price"),
        ("host", "schedule.csv", "p_kw"),
        ("host", "bills.csv", "to_pay"),
        ("host", "network.csv", "price"),
        ("bob", "trades.csv", "kw"),
        ("bob", "bills.csv", "to_pay"),
        ("ann", "devices.csv", "p_kw"),
    ],
)
def test_an_edited_table_fails(day, name, file, column, tmp_path):
    path = shutil.copytree(day.out / name, tmp_path / "edited") / file
    header, first, *rest = [line.split(",") for line in path.read_text().splitlines()]
    first[header.index(column)] = str(float(first[header.index(column)]) + 0.5)
    path.write_text("\n".join(map(",".join, [header, first, *rest])))
    assert file in " ".join(peerwatt.verify(path.parent).failures)


@pytest.mark.parametrize(
    ("name", "file", "old", "new"),
    [
        ("host", "scenario/scenario.toml", "trade_fee = 0.002", "trade_fee = 0.003"),
        ("host", "scenario/scenario.toml", "rating_a = 25.0", "rating_a = 20.0"),
        ("host", "papers.json", '"closed"', '"round_limit"'),
        ("host", "summary.json", '"proven_gap": 0.0', '"proven_gap": 0.00'),
        ("bob", "papers.json", '"rebate": ', '"rebate": 1'),
        ("bob", "scenario/scenario.toml", " charge_kw = 3.0", " charge_kw = 0.3"),
    ],
)
def test_an_edited_document_fails(day, name, file, old, new, tmp_path):
    path = shutil.copytree(day.out / name, tmp_path / "edited") / file
    text = path.read_text().replace("\ncharge_kw", "\n charge_kw")
    assert old in text
    path.write_text(text.replace(old, new, 1))
    assert not peerwatt.verify(tmp_path / "edited").ok


def restated(day, papers, id, **changes):
    """As this member would sign a lie."""
    lie = Statement.model_validate(papers.statements[id].body).changed(**changes)
    return lie.signed(papers.opening.run_id, read_identity(day.folder / f"agents/{id}/secret.key"))


@pytest.mark.parametrize("lie", ["silence", "gave up", "other schedule", "no trades"])
def test_no_member_can_undo_the_market_afterwards(day, papers, lie):
    market, statements = peerwatt.open_result(day.out / "host").scenario, dict(papers.statements)
    output = Statement.model_validate(statements.pop("ann").body).output
    changes = {
        "gave up": {"output": output.changed(status="solver_failed", trades={})},
        "other schedule": {"injection": [(29.0, 0.0)] * 3},
        "no trades": {"output": output.changed(trades={})},
    }
    if lie in changes:
        statements["ann"] = restated(day, papers, "ann", **changes[lie])
    honest, after = (host_result(market, one) for one in (papers, papers.changed(statements=statements)))
    assert after.outcome.status == "converged"
    assert after.outcome.tables["trades.csv"] == honest.outcome.tables["trades.csv"]
    assert after.clearing.to_pay("ann") == pytest.approx(honest.clearing.to_pay("ann"))
    assert any("ann" in warning for warning in after.outcome.warnings) == (lie != "no trades")


def test_a_made_up_trade_and_a_statement_of_another_run_are_refused(day, papers):
    output = Statement.model_validate(papers.statements["ann"].body).output
    dearer = output.changed(trades={"bob": output.trades["bob"].changed(price=[9.0] * 3)})
    with pytest.raises(ValueError, match="not signed by both ends"):
        read_statement(restated(day, papers, "ann", output=dearer), "ann", papers.opening, 3)
    with pytest.raises(ValueError, match="right signature"):
        read_statement(papers.statements["ann"], "ann", papers.opening.changed(salt="another day"), 3)


def test_a_member_sees_through_a_false_receipt(day):
    result = open_result(day.out / "bob")
    papers = MemberPapers.model_validate(result.document("papers.json"))
    admission, receipt = (
        Admission.model_validate(papers.admission.body),
        Receipt.model_validate(papers.receipt.body),
    )

    def objects(**changes):
        (account,), _, _ = read_accounts(result, result.scenario, reactive=True)
        false = receipt.changed(**changes)
        clearing = own_clearing(result.scenario, account, admission, false, {})
        return " ".join(objections(clearing, admission, false, receipt.trades))

    assert not objects()
    assert "under fees" in objects(bill=receipt.bill | {"fees": 1.0})
    assert "does not count the trade that was signed with ann" in objects(trades={})
    assert "did not sign" in objects(trades={"ann": receipt.trades["ann"].changed(price=[9.0] * 3)})


def test_the_hosts_result_is_settled_with_the_limits_as_metered(day, tmp_path):
    host = shutil.copytree(day.out / "host", tmp_path / "host")
    assert command("settle", host, "--meters", host / "schedule.csv") == 0
    first = json.loads((host / "settlement-1/settlement.json").read_text())
    bills = peerwatt.open_result(host).rows("bills")
    assert [one["to_pay"] for one in first["statements"]] == pytest.approx(
        [b["to_pay"] for b in bills], abs=0.01
    )
    assert first["receipts"] == {"retailer": 0, "operator": round(sum(bill["fees"] for bill in bills), 2)}
    assert not first["network"][0]["breaches"]
    rows = peerwatt.open_result(host).rows("schedule")
    lines = [f"{row['agent']},{row['p_kw'] + 5 * (row['agent'] == 'ann')}" for row in rows]
    (tmp_path / "more.csv").write_text("\n".join(["agent,p_kw", *lines]))
    assert command("settle", host, "--meters", tmp_path / "more.csv") == 0
    second = json.loads((host / "settlement-2/settlement.json").read_text())
    assert "line 1-2 carries 12" in second["network"][0]["breaches"][0]
    assert second["statements"][0]["metered_charges"] > 0
    assert command("settle", day.out / "bob", "--meters", host / "schedule.csv", "--out", tmp_path) == 0
    (own,) = json.loads((tmp_path / "settlement-1/settlement.json").read_text())["statements"]
    assert own["to_pay"] == second["statements"][1]["to_pay"]
