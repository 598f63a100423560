"""What a release wrote still opens and runs. `write_samples.py` adds a release's folder; change none.

The folders `v1`, `v2`, `provisioned` and `community` are from before 2a9f186, and lack its newer keys.
Only `v2/shared`, a central result with a settlement of version 2, and `replay` are from after it.
No secret key is kept here, so a copy of a folder that has to run is given new ones.
"""

import json
import re
import shutil
from pathlib import Path

import pytest
from community_runs import Day
from deployed_runs import assert_same_as_simulated, run_nodes, summary
from deployed_runs import peerwatt as command
from free_ports import free_ports

import peerwatt
from peerwatt.deploy._files import SECRET, write_identity
from peerwatt.protocol._keys import Identity

HERE = Path(__file__).parent


def each(*patterns):
    found = [path for pattern in patterns for path in sorted(HERE.glob(pattern))]
    assert all(any(HERE.glob(pattern)) for pattern in patterns)
    return pytest.mark.parametrize("stored", found, ids=lambda path: "-".join(path.relative_to(HERE).parts))


def release_of(stored):
    return HERE / stored.relative_to(HERE).parts[0]


def replace_in(paths, old, new):
    for path in paths:
        path.write_text(path.read_text().replace(old, new))


def new_key(home):
    write_identity(home / SECRET, identity := Identity.generate())
    return identity.public


def give_free_ports(paths):
    addresses = sorted({found for path in paths for found in re.findall(r':\d{4,5}"', path.read_text())})
    ports = dict(zip(addresses, free_ports(len(addresses)), strict=True))
    for path in paths:
        path.write_text(re.sub(r':\d{4,5}"', lambda found: f':{ports[found[0]]}"', path.read_text()))


def assert_verifies_and_reports(folder):
    result = peerwatt.open_result(folder)
    assert result.status == "converged"
    assert not peerwatt.verify(result).failures
    assert "cannot be drawn" not in peerwatt.report(result).read_text()


@each("v*/*", "*/results/*", "community/v1/host", "community/v1/member", "*/community/[abh]*")
def test_a_result_opens_verifies_and_reports(stored, tmp_path):
    assert_verifies_and_reports(shutil.copytree(stored, tmp_path / "result"))


@each("replay/v*")
def test_a_replay_opens_and_reports(stored, tmp_path):
    result = peerwatt.open_result(shutil.copytree(stored, tmp_path / "result"))
    assert sum(row["alone"] for row in result.rows("members")) == pytest.approx(106.57, abs=0.01)
    assert "16.98" in peerwatt.report(result).read_text()


@each("*/failed/*")
def test_a_run_that_failed_still_says_how(stored, tmp_path):
    result = peerwatt.open_result(shutil.copytree(stored, tmp_path / "result"))
    assert result.status == stored.name
    assert not peerwatt.verify(result).ok
    assert "cannot be drawn" not in peerwatt.report(result).read_text()


@each(
    "*/scenarios/*",
    "community/v1/files",
    "community/v1/files/bob",
    "*/community/files/host",
    "*/community/files/agents/*",
)
def test_input_files_pass_the_check(stored):
    assert command("check", stored) == 0


@each("*/feeder")
def test_a_converted_network_is_read(stored):
    assert command("feeder", stored) == 0


@each(
    "v1/market",
    "v1/phases",
    "*/results/market",
    "*/results/single_phases",
    "*/results/microgrids",
    "*/results/phases",
)
@pytest.mark.slow
def test_a_stored_scenario_still_runs(stored, tmp_path):
    scenario = peerwatt.load(
        stored / "scenario", {"balancing.forward": False} if stored == HERE / "v1/phases" else {}
    )
    again = peerwatt.run(scenario, out=tmp_path / "again", simulate=True)
    assert again.summary["total_cost"] == pytest.approx(summary(stored)["total_cost"], rel=2e-3)


@each("*/results/market")
@pytest.mark.slow
def test_a_run_starts_from_a_stored_market(stored, tmp_path):
    for option, case, before in ("--warm", "lane", stored), ("--after", "wiring", stored.with_name("after")):
        out = tmp_path / case
        assert (
            command(
                "run", release_of(stored) / "scenarios" / case, option, stored, "--simulate", "--out", out
            )
            == 0
        )
        assert summary(out)["total_cost"] == pytest.approx(summary(before)["total_cost"], rel=2e-3)


@each("*/results/days")
@pytest.mark.slow
def test_days_go_on_from_their_ledger(stored, tmp_path):
    days = shutil.copytree(stored, tmp_path / "days")
    assert (
        command("run", release_of(stored) / "scenarios/lane", "--days", 3, "--simulate", "--out", days) == 0
    )
    before, after = (json.loads((folder / "ledger.json").read_text())["runs"] for folder in (stored, days))
    assert (after[:2], len(after)) == (before, 3)
    assert not peerwatt.verify(days).failures


@each("*/provisioned/*")
@pytest.mark.slow
def test_stored_outputs_merge(stored, tmp_path):
    assert command("merge", shutil.copytree(stored, tmp_path / "provisioned"), "--out", tmp_path / "out") == 0
    assert_verifies_and_reports(tmp_path / "out")
    assert summary(tmp_path / "out")["absent"] == []


@each("provisioned/v*/*", "*/provisioned/*")
@pytest.mark.slow
def test_a_provisioned_folder_still_runs_and_merges(stored, tmp_path):
    outputs = shutil.ignore_patterns("record.json", "events.jsonl")
    folder = shutil.copytree(stored, tmp_path / "provisioned", ignore=outputs)
    homes = sorted(folder.glob("participants/*"))
    for home in homes:
        replace_in(
            folder.rglob("*.json"), json.loads((home / "node.json").read_text())["public_key"], new_key(home)
        )
    give_free_ports([home / "node.json" for home in homes])
    run_nodes(homes)
    assert command("merge", folder, "--out", tmp_path / "out") == 0
    assert_same_as_simulated(
        tmp_path / "out", tmp_path, folder / "scenario", tables=("devices.csv", "bills.csv")
    )


@each("*/community/files")
@pytest.mark.slow
def test_a_communitys_files_still_clear(stored, tmp_path):
    folder = shutil.copytree(stored, tmp_path / "files")
    copies, public = list(folder.rglob("market.toml")), (folder / "market.toml").read_text()
    for home, key in zip(
        ("host", "agents/ann", "agents/bob"), re.findall(r"[0-9a-f]{64}", public), strict=True
    ):
        replace_in(copies, key, new_key(folder / home))
    give_free_ports(copies)
    with Day(folder, tmp_path / "out") as day:
        cleared = day.clear("ann", "bob")
    assert cleared["total_cost"] == pytest.approx(summary(stored.with_name("host"))["total_cost"], rel=2e-3)


@each("community/v1/host/settlement-*", "*/community/host/settlement-*", "*/results/*/settlement-*")
def test_settling_again_finds_the_settlement_and_changes_no_amount(stored, tmp_path):
    before = json.loads((stored / "settlement.json").read_text())
    folder = shutil.copytree(
        stored.parent, tmp_path / "result", ignore=shutil.ignore_patterns("settlement-*")
    )
    shutil.copytree(stored, folder / stored.name)
    (meters,) = release_of(stored).rglob(before["meters"])
    assert command("settle", folder, "--meters", meters) == (before["status"] == "provisional")
    new = folder / f"settlement-{before['number'] + 1}"
    again = json.loads((new / "settlement.json").read_text())
    assert (again["replaces"], again["status"], again["missing"]) == (
        stored.name,
        before["status"],
        before["missing"],
    )
    assert [one["difference"] for one in again["statements"]] == [0] * len(before["statements"])
    assert again["receipts"] == before["receipts"]


@each("*/community/host", "*/results/market", "*/results/days")
def test_late_readings_correct_a_provisional_settlement_as_they_did(stored, tmp_path):
    folder = shutil.copytree(stored, tmp_path / "result", ignore=shutil.ignore_patterns("settlement-2"))
    assert command("settle", folder, "--meters", release_of(stored) / "meters/meters.toml") == 0
    before, again = (
        [(one["earlier"], one["difference"]) for one in json.loads(path.read_text())["statements"]]
        for path in (stored / "settlement-2/settlement.json", folder / "settlement-2/settlement.json")
    )
    assert again == before
    assert any(difference for _, difference in again)
