"""What a new user meets before anything has run."""

import os
import shutil
import subprocess
import sys

import pytest
from deployed_runs import CASE, ROOT, peerwatt


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize(
    ("lacks", "said"), [("version_info", "Python 3.11 or later"), ("ensurepip", "python3-venv")]
)
def test_make_says_what_to_install(lacks, said, tmp_path):
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    (python := tmp_path / "python").write_text(f'#!/bin/sh\ncase "$*" in *{lacks}*) exit 1;; esac\n')
    python.chmod(0o755)
    done = subprocess.run(["make", "run", f"PYTHON={python}"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode and said in done.stderr
    assert "Installing" not in done.stdout


@pytest.mark.slow
def test_output_survives_an_ascii_locale(tmp_path):
    text = (ROOT / "tests/examples/two-agents/scenario.toml").read_text().replace('"seller"', '"Zoë"')
    (tmp_path / "scenario.toml").write_text('name = "Zoë"\n' + text, encoding="utf-8")
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    for words in (
        ["check", "."],
        ["run", ".", "--report"],
        ["provision", ".", "hosts"],
        ["split", ".", "own"],
    ):
        command = [sys.executable, "-m", "peerwatt", *words]
        done = subprocess.run(command, cwd=tmp_path, env=ascii_only, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert words[0] != "check" or "Zo\\xeb: a valid" in done.stdout


def test_a_provisioned_image_has_the_python_that_provisioned_it(tmp_path, monkeypatch):
    monkeypatch.setattr("peerwatt.deploy._image.sys", type("Later", (), {"version_info": (3, 13, 1)}))
    assert peerwatt("provision", CASE, tmp_path / "run") == 0
    for name in ("docker-compose.yml", "image/Dockerfile"):
        text = (tmp_path / "run" / name).read_text()
        assert "python:3.13-slim" in text and "3.11" not in text
