"""Results and ledgers of each released format still open. Add a folder for a new version; change none."""

import shutil
from pathlib import Path

import pytest

import peerwatt

STORED = sorted(Path(__file__).parent.glob("v*/*"))


@pytest.mark.parametrize("stored", STORED, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_it_opens_verifies_and_reports(stored, tmp_path):
    result = peerwatt.open_result(shutil.copytree(stored, tmp_path / "result"))
    assert result.status == "converged"
    assert not peerwatt.verify(result).failures
    assert peerwatt.report(result).stat().st_size > 0


def test_a_stored_scenario_still_runs(tmp_path):
    stored = peerwatt.open_result(Path(__file__).parent / "v1/market")
    again = peerwatt.run(stored.folder / "scenario", out=tmp_path / "again", simulate=True)
    assert again.summary["total_cost"] == pytest.approx(stored.summary["total_cost"], rel=2e-3)
