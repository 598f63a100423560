"""A file that cannot be written whole is named. A limit on the size of files stands in for a full disk."""

import re
import resource
import subprocess
from pathlib import Path

import pytest
from deployed_runs import PEERWATT
from result_samples import TWO_AGENTS

from peerwatt.scenario._cases import FEEDERS


@pytest.mark.parametrize(
    ("words", "most_bytes", "file"),
    [
        (["run", TWO_AGENTS, "--simulate", "--out", "out"], 100, r"out/unfinished\.json"),
        (["run", TWO_AGENTS, "--simulate", "--report", "--out", "out"], 10**6, r"out/report\.html"),
        (["provision", TWO_AGENTS, "out"], 100, r"out/\w+\.json"),
        (["provision", TWO_AGENTS, "out"], 9000, r"out/image/\S+"),
        (["feeder", FEEDERS / "baran33", "--out", "out"], 100, r"out/buses\.csv"),
        (["init", "out", "--from", "microgrids33"], 100, r"/\S+\.\w+"),
    ],
)
def test_the_file_is_named(tmp_path, words, most_bytes, file):
    done = subprocess.run(
        list(map(str, [*PEERWATT, *words])),
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes)),
    )
    assert done.returncode and "Traceback" not in done.stderr
    assert re.search(rf"error: \S*{file}: cannot be written", done.stderr), done.stderr


@pytest.mark.parametrize("words", [["cases"], ["cases", "--json"]])
def test_a_full_standard_output_is_named(words):
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([*PEERWATT, *words], stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "error: the standard output: cannot be written" in done.stderr
