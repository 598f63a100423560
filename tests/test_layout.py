"""Imports run one way only, and an agent's process stays free of heavy libraries."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = (
    ("protocol", "schema"),
    ("solvers", "devices"),
    ("scenario",),
    ("coordinator",),
    ("netmanager", "agents"),
    ("outcome",),
    ("deploy",),
)
ALLOWED = {
    folder: {below for layer in LAYERS[:level] for below in layer}
    for level, folders in enumerate(LAYERS)
    for folder in folders
}


def imported(source):
    """The folders of ours that the source imports from. What is not in a folder is in `app`."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for package, _, rest in (name.partition(".") for name in names):
            if package == "peerwatt" and rest != "__version__":
                folder = rest.partition(".")[0]
                yield folder if folder in ALLOWED else "app"


def test_the_check_sees_every_form_of_import():
    source = "import peerwatt.deploy._cast\ndef f():\n  from peerwatt import agents, run\nimport numpy"
    assert sorted(imported(source)) == ["agents", "app", "deploy"]


@pytest.mark.parametrize("folder", sorted(ALLOWED))
def test_imports_run_downwards(folder):
    wrong = {}
    for path in (ROOT / folder).rglob("*.py"):
        owns_a_network = folder == "agents" and "_microgrids" in path.parts
        allowed = ALLOWED[folder] | {folder} | ({"netmanager"} if owns_a_network else set())
        if beyond := set(imported(path.read_text())) - allowed:
            wrong[str(path.relative_to(ROOT))] = beyond
    assert not wrong


def test_an_agent_imports_nothing_heavy():
    code = "import sys, peerwatt.agents._market.program; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "osqp" in loaded
    assert not {"pandas", "plotly", "pandapower", "power_grid_model"} & set(loaded)
