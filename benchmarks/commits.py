"""The package as it was at an earlier commit, to time it or to trade with it."""

import compileall
import io
import subprocess
import tarfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def in_history(commit):
    """It is not in a shallow clone, nor in a copy of the files."""
    try:
        return not subprocess.run(["git", "cat-file", "-e", commit], cwd=ROOT, capture_output=True).returncode
    except FileNotFoundError:
        return False


def install(commit, folder):
    """Returns the words that make a command use that commit's package, with the installed libraries."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE, check=True)
    source, site = folder / "source", folder / "site"
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(source, filter="data")
    site.mkdir()
    packages = tomllib.loads((source / "pyproject.toml").read_text())["tool"]["setuptools"]["package-dir"]
    for package, name in sorted(packages.items()):
        (source / name).rename(site.joinpath(*package.split(".")))
    compileall.compile_dir(site, quiet=1)
    return "env", f"PYTHONPATH={site}"
