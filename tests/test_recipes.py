"""Follows the recipes of docs/extending.md on a copy of the source, up to the report."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys

import pytest
import tomli_w
from device_samples import in_scheme
from doc_pages import ROOT, blocks, prose

PAGE = ROOT / "docs/extending.md"
TOY_SCHEME = ROOT / "tests/recipes/scheme"


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The package as it is installed, with the page's files written and its lines added."""
    package = tmp_path_factory.mktemp("site") / "peerwatt"
    shutil.copytree(ROOT / ".typecheck/peerwatt", package)
    for folder in TOY_SCHEME.iterdir():
        shutil.copytree(folder, package / folder.name.replace("report", "_report"), dirs_exist_ok=True)
    for block in blocks(PAGE):
        if block.marker.startswith("file:"):
            (package / block.marker.split()[1]).write_text(block.code)
        elif found := re.fullmatch(r"not run: the last entry of (\S+)", block.marker):
            registry = package / found[1]
            registry.write_text(registry.read_text().replace("\n}\n", f"\n    {block.code}}}\n", 1))
    return package


def followed(source, folder, scenario):
    """The verdict and the report's text."""
    (folder / "scenario.toml").write_text(tomli_w.dumps({"format_version": 1, **scenario}))
    answers = []
    for words in (["run", ".", "--out", "out"], ["verify", "out"], ["report", "out"]):
        done = subprocess.run(
            [sys.executable, "-m", "peerwatt", *words, "--json"],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(source.parent)},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        answers.append(json.loads(done.stdout))
    return answers[1], (folder / "out/report.html").read_text()


@pytest.mark.parametrize("scheme", ["p2p", "microgrids", "phase-balancing"])
@pytest.mark.slow
def test_a_new_device_needs_one_file_and_one_line(source, scheme, tmp_path):
    """The pump fills the two cheap hours first."""
    scenario = in_scheme(scheme, "pump", {"max_kw": 4, "kwh": 7}, [0.1, 0.4, 0.2])
    _, page = followed(source, tmp_path, scenario)
    with (tmp_path / "out/devices.csv").open() as file:
        drawn = [float(row["pumped_kw"]) for row in csv.DictReader(file) if row["kind"] == "pump"]
    assert drawn == pytest.approx([4, 0, 3], abs=0.01)
    assert "cannot be drawn" not in page
    assert scheme == "microgrids" or '"name":"pump"' in page


@pytest.mark.slow
def test_a_new_scheme_needs_its_own_folders_and_one_line(source, tmp_path):
    agents = [{"id": "a", "load": [{"kw": [1, 2]}]}, {"id": "b", "pump": [{"max_kw": 4, "kwh": 6}]}]
    verdict, page = followed(
        source, tmp_path, {"scheme": "toy", "horizon": {"intervals": 2}, "agent": agents}
    )
    assert verdict["peak_kw"] == 5
    assert "5 kW together" in page


def test_the_toy_scheme_is_just_the_files_that_the_page_lists():
    listed = set(re.findall(r"^\| `(\w+/_toy/\w+\.py)`", prose(PAGE), re.MULTILINE))
    assert listed == {str(path.relative_to(TOY_SCHEME)) for path in TOY_SCHEME.rglob("*.py")}
