"""The package as it was at an earlier commit, to time it or to trade with it."""

import compileall
import io
import subprocess
import tarfile
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]


def in_history(commit):
    """It is not in a shallow clone, nor in a copy of the files."""
    try:
        return not subprocess.run(["git", "cat-file", "-e", commit], cwd=ROOT, capture_output=True).returncode
    except FileNotFoundError:
        return False


def checkout(commit, folder):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def _packages(source):
    return tomllib.loads((source / "pyproject.toml").read_text())["tool"]["setuptools"]["package-dir"]


def install(commit, folder):
    """Returns the words that make a command use that commit's package, with the installed libraries."""
    source, site = checkout(commit, folder / "source"), folder / "site"
    site.mkdir()
    for package, name in sorted(_packages(source).items()):
        (source / name).rename(site.joinpath(*package.split(".")))
    compileall.compile_dir(site, quiet=1)
    return "env", f"PYTHONPATH={site}"


def environment(commit):
    """The Python of a virtual environment with that commit and the libraries that it pins. It is kept."""
    words = ["git", "rev-parse", "--short=12", commit]
    folder = ROOT / "build" / subprocess.check_output(words, cwd=ROOT, text=True).strip()
    python, ready = folder / "bin/python", folder / ".ready"
    if not ready.exists():
        venv.create(folder, clear=True, with_pip=True)
        with tempfile.TemporaryDirectory() as scratch:
            source = checkout(commit, Path(scratch))
            pip = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
            subprocess.run([*pip, "--constraint", source / "constraints.txt", source], check=True)
        ready.touch()
    return python


def compile_ours():
    """An installed package has byte code, which an editable one may lack."""
    for name in _packages(ROOT).values():
        compileall.compile_dir(ROOT / name, quiet=1)
