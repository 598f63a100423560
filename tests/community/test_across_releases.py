"""A community need not upgrade all at once. The release is taken from the history of this repository."""

import json
import sys

import pytest
from commits import in_history, install
from community_runs import PLANTED, Day, village
from deployed_runs import PEERWATT, shell
from free_ports import free_ports

import peerwatt

RELEASE = "2a9f186"
PARTIES = ("host", *PLANTED)

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    if not in_history(RELEASE):
        pytest.skip(f"commit {RELEASE} is not in this checkout's history")
    folder = tmp_path_factory.mktemp("release")
    prefix = install(RELEASE, folder)
    used = shell(*prefix, sys.executable, "-c", "import peerwatt.agents as a; print(a.__file__)")
    assert used.startswith(str(folder))
    return prefix


@pytest.mark.parametrize("old", [("ann", "bob"), ("host", "cy")], ids=["new host", "released host"])
def test_old_and_new_trade_to_the_central_optimum(released, old, tmp_path):
    """The release writes the files and keys. The feeder has a congested line."""
    case, files, address = village(tmp_path), tmp_path / "files", f"127.0.0.1:{free_ports(1)[0]}"
    shell(*released, *PEERWATT, "split", case, files, "--address", address)
    prefixes = {name: released if name in old else () for name in PARTIES}
    with Day(files, tmp_path / "out") as day:
        for name in PARTIES:
            day.start(name, prefix=prefixes[name])
        assert not any(day.ended()), {name: day.log(name)[-1500:] for name in PARTIES}
    for name in PARTIES:
        assert not peerwatt.verify(day.out / name).failures
    for name in old:
        assert json.loads(shell(*released, *PEERWATT, "verify", day.out / name, "--json"))["ok"]
    host = day.summary("host")
    assert host["absent"] == host["expelled"] == host["cut_links"] == []
    assert host["proven_gap"] <= 1e-3
    traded = {(row["seller"], row["buyer"]) for row in peerwatt.open_result(day.out / "host").rows("trades")}
    assert {("ann", "bob"), ("ann", "cy")} <= traded
    joint = peerwatt.verify(peerwatt.run(peerwatt.load(case), out=tmp_path / "joint", simulate=True)).figures
    assert host["total_cost"] == pytest.approx(joint["central_cost"], abs=1e-3 * joint["gap_scale"])
