"""The manual shows only what works."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import doc_pages
import pytest
from doc_pages import PAGES, ROOT, SHELLS, blocks, prose

from peerwatt._cli import COMMANDS, command_parser

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_in(folder, page):
    for name in ("benchmarks", "docs", "examples", "tests"):
        if (ROOT / name).is_dir():
            (folder / name).symlink_to(ROOT / name)
    (folder / ".venv").symlink_to(sys.prefix)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.run(
        [sys.executable, doc_pages.__file__, str(page)],
        cwd=folder,
        env=os.environ | {"PATH": path},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=900,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(block.runs for block in blocks(page))], ids=lambda page: page.name
)
def test_what_a_page_shows_runs(page, tmp_path):
    done = run_in(tmp_path, page)
    assert done.returncode == 0, done.stdout[-4000:]


@pytest.mark.parametrize(
    ("text", "passes"),
    [
        ("```sh\nfalse\ntrue\n```\n", False),
        ("```sh\nfalse  # exits 1\n```\n", True),
        ("```sh\ntrue  # exits 1\ntrue\n```\n", False),
        ("<!-- not run: it fails -->\n```sh\nfalse\n```\n", True),
        ("`a/b.txt`:\n\n```text\nx\n```\n```sh\ngrep x \\\n a/b.txt\n```\n", True),
        ("```python\nx = 1\n```\n\n```python\nassert x == 1\n```\n", True),
        ("```python\nx = 1\n```\n\n```python\nassert x == 2\n```\n", False),
    ],
)
def test_the_runner_tells_a_wrong_page_from_a_right_one(text, passes, tmp_path):
    (tmp_path / "page.md").write_text(text)
    assert (run_in(tmp_path, tmp_path / "page.md").returncode == 0) == passes


@each_page
def test_commands_that_are_not_run_still_parse(page):
    for block in blocks(page):
        if block.language in SHELLS and not block.runs:
            for line in re.findall(r"^(?:\S*/)?peerwatt +([a-z][^\n|&;>]*)", block.script, re.MULTILINE):
                command, *words = shlex.split(line, comments=True)
                assert command in COMMANDS
                if "$" not in line:
                    command_parser(command).parse_args(words)


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)(?:#([\w-]+))?\)", prose(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ +(.*)", prose(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_command_reference_is_up_to_date():
    made = runpy.run_path(str(ROOT / "docs/tools/command_reference.py"))
    assert made["PAGE"].read_text(encoding="utf-8") == made["reference"](), "run `make docs`"
    assert "SUPPRESS" not in made["reference"]()


def test_the_diagrams_are_up_to_date_and_show_the_layers_that_are_enforced():
    made = runpy.run_path(str(ROOT / "docs/tools/diagrams.py"))
    assert all(path.read_text() == drawing for path, drawing in made["drawings"]().items()), "run `make docs`"
    enforced = runpy.run_path(str(ROOT / "tests/test_layout.py"))["LAYERS"]
    assert list(map(tuple, made["LAYERS"])) == [*enforced, ("app",)]


def test_the_index_lists_every_page():
    index = (ROOT / "docs/index.md").read_text()
    assert [page.name for page in (ROOT / "docs").glob("*.md") if f"({page.name})" not in index] == [
        "index.md"
    ]
