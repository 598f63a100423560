"""Imports run one way only, and an agent's process stays free of heavy libraries."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from peerwatt.protocol._schemes import SCHEMES

ROOT = Path(__file__).parents[1]
LAYERS = (
    ("protocol", "schema"),
    ("solvers", "devices", "feeder"),
    ("readers",),
    ("scenario",),
    ("coordinator",),
    ("netmanager", "agents"),
    ("outcome",),
    ("verification", "report"),
    ("deploy",),
    ("community",),
)
PACKAGES = {folder: folder for layer in LAYERS for folder in layer} | {"report": "_report"}
FOLDERS = {package: folder for folder, package in PACKAGES.items()}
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
                yield FOLDERS.get(rest.partition(".")[0], "app")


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


def sources():
    """By the name under which each is imported."""
    for folder in ("app", *ALLOWED):
        for path in (ROOT / folder).rglob("*.py"):
            parts = ("peerwatt", PACKAGES.get(folder), *path.relative_to(ROOT / folder).with_suffix("").parts)
            yield ".".join(filter(None, parts)).removesuffix(".__init__"), path


def test_no_modules_import_each_other():
    """Imports inside functions count. The commands and their dispatcher are found by name, and do not."""
    modules = dict(sources())
    graph = {
        name: {
            f"{node.module}.{alias.name}" if f"{node.module}.{alias.name}" in modules else node.module
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom) and node.module.startswith("peerwatt.")
            for alias in node.names
        }
        for name, path in modules.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(modules)


def test_only_a_scheme_itself_and_the_registry_know_its_name():
    for name, path in sources():
        texts = {
            node.value for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Constant)
        }
        # "p2p" is also the column of the bills for what peers pay each other.
        foreign = {
            scheme for scheme, folder in SCHEMES.items() if folder not in path.parts and scheme != "p2p"
        }
        assert name == "peerwatt.protocol._schemes" or not texts & foreign, name
        assert not re.search(r'scheme\W{0,3} [!=]= "', path.read_text()), name


def test_the_tree_that_editors_read_mirrors_the_package():
    links = {path.name: path.resolve() for path in (ROOT / ".typecheck/peerwatt").iterdir()}
    wanted = [*(ROOT / "app").iterdir(), *(ROOT / folder for folder in ALLOWED)]
    links.pop("__pycache__", None)
    assert links == {
        PACKAGES.get(path.name, path.name): path.resolve() for path in wanted if path.name != "__pycache__"
    }


def test_an_agent_imports_nothing_heavy():
    code = "import sys, peerwatt.agents._market.program; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "osqp" in loaded
    assert not {"pandas", "plotly", "pandapower", "power_grid_model"} & set(loaded)
