"""`docker-compose up` on ieee37, with the image built beforehand.

    python benchmarks/compose.py [COMMIT]

Prints the seconds from the command to its end, the most memory that the containers used together, and the
most entries in the host's neighbour table, which all network namespaces share.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from commits import ROOT, checkout

NAME = f"peerwatt-bench-{os.getpid()}"
SAMPLE_S = 5.0


def neighbours():
    return int(Path("/proc/net/stat/arp_cache").read_text().splitlines()[1].split()[0], 16)


def memory_mb():
    """The PSS of the processes that run the image's program."""
    total = 0
    for process in psutil.process_iter(["cmdline"]):
        if any("/opt/peerwatt/" in word for word in process.info["cmdline"] or ()):
            with suppress(psutil.Error):
                total += process.memory_full_info().pss
    return total / 2**20


def can_run():
    return all(map(shutil.which, ("docker", "docker-compose"))) and not (
        subprocess.run(["docker", "info"], capture_output=True).returncode
    )


def compose(commit=None):
    if commit is None:
        return _up(ROOT)
    with tempfile.TemporaryDirectory() as scratch:
        folder = checkout(commit, Path(scratch))
        if (ROOT / "wheels").is_dir():
            shutil.copytree(ROOT / "wheels", folder / "wheels")
        return _up(folder)


def _up(folder):
    options = {"cwd": folder, "env": {"PEERWATT_IMAGE": NAME, **os.environ, "COMPOSE_PROJECT_NAME": NAME}}
    subprocess.run(["docker-compose", "build"], check=True, stdout=sys.stderr, **options)
    before, most, peak = neighbours(), 0, 0.0
    try:
        with tempfile.TemporaryFile("w+") as log:
            started = time.monotonic()
            up = subprocess.Popen(["docker-compose", "up"], stdout=log, **options)
            while up.poll() is None:
                most, peak = max(most, neighbours() - before), max(peak, memory_mb())
                with suppress(subprocess.TimeoutExpired):
                    up.wait(SAMPLE_S)
            wall = time.monotonic() - started
            log.seek(0)
            print(text := log.read(), file=sys.stderr)
    finally:
        subprocess.run(["docker-compose", "down", "--volumes"], stdout=sys.stderr, **options)
        if "PEERWATT_IMAGE" not in os.environ:
            subprocess.run(["docker", "image", "rm", NAME], stdout=sys.stderr)
    figures = {"wall_s": round(wall), "memory_mb": round(peak), "neighbours": most}
    assert "Converged in" in text and "Absent:" not in text
    return figures


if __name__ == "__main__":
    print(json.dumps(compose(*sys.argv[1:2])))
