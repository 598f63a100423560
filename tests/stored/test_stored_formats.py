"""What a released version wrote still opens and runs. Add a folder for a new version; change none.

No secret key is kept here, so a copy of a folder in `provisioned/` is given new ones.
"""

import json
import shutil
from pathlib import Path

import pytest
from deployed_runs import assert_same_as_simulated, run_nodes
from deployed_runs import peerwatt as command
from free_ports import free_ports

import peerwatt
from peerwatt.deploy._files import SECRET, write_identity
from peerwatt.protocol._keys import Identity

HERE = Path(__file__).parent
RESULTS, PROVISIONED = sorted(HERE.glob("v*/*")), sorted(HERE.glob("provisioned/v*/*"))


def name(path):
    return f"{path.parent.name}-{path.name}"


def give_new_key(home, folder):
    old, new = json.loads((home / "node.json").read_text())["public_key"], Identity.generate()
    write_identity(home / SECRET, new)
    for path in folder.rglob("*.json"):
        path.write_text(path.read_text().replace(old, new.public))


@pytest.mark.parametrize("stored", RESULTS, ids=name)
def test_a_result_opens_verifies_and_reports(stored, tmp_path):
    result = peerwatt.open_result(shutil.copytree(stored, tmp_path / "result"))
    assert result.status == "converged"
    assert not peerwatt.verify(result).failures
    assert "cannot be drawn" not in peerwatt.report(result).read_text()


@pytest.mark.parametrize("stored", [path for path in RESULTS if path.name in ("market", "phases")], ids=name)
@pytest.mark.slow
def test_a_stored_scenario_still_runs(stored, tmp_path):
    scenario = peerwatt.load(
        stored / "scenario", {"balancing.forward": False} if stored.name == "phases" else {}
    )
    again = peerwatt.run(scenario, out=tmp_path / "again", simulate=True)
    cost = peerwatt.open_result(stored).summary["total_cost"]
    assert again.summary["total_cost"] == pytest.approx(cost, rel=2e-3)


@pytest.mark.parametrize("stored", PROVISIONED, ids=name)
@pytest.mark.slow
def test_a_provisioned_folder_still_runs_and_merges(stored, tmp_path):
    folder = shutil.copytree(stored, tmp_path / "provisioned")
    homes = sorted(folder.glob("participants/*"))
    ports = free_ports(len(homes))
    for home in homes:
        give_new_key(home, folder)
        text = (home / "node.json").read_text()
        for number, port in enumerate(ports):
            text = text.replace(f':{7400 + number}"', f':{port}"')
        (home / "node.json").write_text(text)
    run_nodes(homes)
    assert command("merge", folder, "--out", tmp_path / "out") == 0
    assert_same_as_simulated(
        tmp_path / "out", tmp_path, folder / "scenario", tables=("devices.csv", "bills.csv")
    )


@pytest.mark.parametrize("stored", sorted(HERE.glob("community/v*")), ids=name)
def test_a_community_still_opens_verifies_and_settles(stored, tmp_path):
    folder = shutil.copytree(stored, tmp_path / "community")
    for side in ("host", "member"):
        assert not peerwatt.verify(folder / side).failures
        assert "cannot be drawn" not in peerwatt.report(folder / side).read_text()
    assert command("check", folder / "files") == command("check", folder / "files/bob") == 0
    assert command("settle", folder / "host", "--meters", folder / "meters.toml") == 0
    again = json.loads((folder / "host/settlement-2/settlement.json").read_text())
    assert [one["difference"] for one in again["statements"]] == [0, 0, 0]
