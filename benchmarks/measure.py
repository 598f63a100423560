"""Runs a command, and measures it and all its descendants."""

import json
import os
import resource
import statistics
import subprocess
import tempfile
import time
from contextlib import suppress

import psutil

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
SAMPLE_S, REST = 2.0, 20
"""Reading the PSS takes CPU from the processes, so it rests at least so many times as long as it reads."""


def measure(command, timeout=3600):
    """The JSON object that the command prints, with its wall time, CPU time and peak PSS."""
    before, started, launched, peak = _cpu_s(), time.monotonic(), time.time(), 0
    with tempfile.TemporaryFile() as out:
        child = subprocess.Popen(list(map(str, command)), stdout=out, env=os.environ | ONE_THREAD)
        process, pause = psutil.Process(child.pid), 0.5
        while True:
            try:
                child.wait(pause)
                break
            except subprocess.TimeoutExpired:
                began, peak = time.process_time(), max(peak, _pss(process))
                pause = max(SAMPLE_S, REST * (time.process_time() - began))
            if time.monotonic() - started > timeout:
                for member in [*process.children(recursive=True), process]:
                    with suppress(psutil.Error):
                        member.kill()
                child.wait()
                return {"status": "timed out", "wall_s": timeout}
        wall = time.monotonic() - started
        out.seek(0)
        printed = json.load(out)
    return printed | {
        "wall_s": wall,
        "cpu_s": _cpu_s() - before,
        "pss_mb": peak / 2**20,
        "launched": launched,
    }


def medians(runs, keys):
    figures = {key: [run[key] for run in runs if run.get(key) is not None] for key in keys}
    return {"runs": len(runs)} | {k: round(statistics.median(v), 6) for k, v in figures.items() if v}


def _cpu_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _pss(process):
    total = 0
    with suppress(psutil.Error):
        for member in [process, *process.children(recursive=True)]:
            with suppress(psutil.Error):
                total += member.memory_full_info().pss
    return total
