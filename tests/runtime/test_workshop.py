"""Jobs are forked from one kept process."""

import os

import psutil
import pytest

from peerwatt.deploy._workshop import Workshop

JOB = """
import os, pathlib, signal
LOADED_BY = os.getpid()

def main(words):
    task, path = words
    pathlib.Path(path).write_text(f"{LOADED_BY} {os.getpid()}")
    if task == "wait":
        signal.pause()
    if task == "raise":
        raise ValueError("on purpose")
"""


@pytest.fixture
def workshop(tmp_path, monkeypatch):
    (tmp_path / "job.py").write_text(JOB)
    monkeypatch.syspath_prepend(tmp_path)
    yield (workshop := Workshop("job"))
    workshop.close()


def finished(workshop, *words):
    job = workshop.start("job", *words)
    while job.running:
        workshop.hear(60)
    return job


def test_each_job_has_its_own_process_and_none_loads_the_module_again(workshop, tmp_path):
    jobs = [finished(workshop, task, tmp_path / task) for task in ("raise", "end")]
    assert [job.failed for job in jobs] == [True, False]
    (loader, first), (again, second) = ((tmp_path / task).read_text().split() for task in ("raise", "end"))
    assert loader == again and len({loader, first, second, str(os.getpid())}) == 4


def test_a_job_is_stopped_alone_and_a_killed_workshop_fails_its_jobs_and_starts_again(workshop, tmp_path):
    stopped, waiting = (workshop.start("job", "wait", tmp_path / name) for name in "ab")
    stopped.stop()
    assert not finished(workshop, "end", tmp_path / "c").failed
    kept = psutil.Process(int((tmp_path / "c").read_text().split()[0]))
    assert waiting.running and not stopped.running and len(kept.children()) == 1
    kept.kill()
    while waiting.running:
        workshop.hear(60)
    assert waiting.failed
    assert not finished(workshop, "end", tmp_path / "d").failed
