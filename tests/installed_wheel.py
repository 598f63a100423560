"""Installs the built wheel in a new environment, and runs and verifies each scheme from another folder.

It takes `lowest`, for the lowest versions that pyproject.toml allows, or `newest`.
"""

import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
CASES = (
    ["ullah15"],
    ["microgrids33", "--set", "horizon.intervals=3"],
    [ROOT / "tests/stored/v2/forward/scenario"],
    [ROOT / "tests/examples/battery", "--simulate"],
)


def main(which):
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    pins = {"lowest": [need.replace(">=", "==") for need in needs], "newest": []}[which]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def run(*words):
            subprocess.run(list(map(str, words)), cwd=folder, check=True)

        # From a copy, so that no file of an earlier build gets into the wheel.
        shutil.copytree(
            ROOT,
            folder / "source",
            ignore=shutil.ignore_patterns(".*", "build", "wheels", "results", "tests", "*.egg-info"),
        )
        run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "./source")
        run(sys.executable, "-m", "venv", "env")
        run(
            "env/bin/pip",
            "install",
            "--quiet",
            "--disable-pip-version-check",
            "--only-binary",
            ":all:",
            *folder.glob("*.whl"),
            *pins,
        )
        for number, case in enumerate(CASES):
            run("env/bin/peerwatt", "run", *case, "--out", number, "--report", "--quiet")
            run("env/bin/peerwatt", "verify", number)


if __name__ == "__main__":
    main(sys.argv[1])
