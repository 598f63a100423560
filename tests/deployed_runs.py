"""What the tests of provisioned runs share."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

from peerwatt._cli import main
from peerwatt.deploy._events import Follower
from peerwatt.outcome._events import EVENTS

ROOT = Path(__file__).parents[1]
CASE = ROOT / "tests/examples/congested-line"
TABLES = ("trades.csv", "bills.csv")
PEERWATT = [sys.executable, "-c", "import sys; from peerwatt._cli import main; sys.exit(main())"]


def peerwatt(*words):
    return main([str(word) for word in words])


def shell(*words, timeout=600, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, timeout=timeout, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def run_nodes(homes, scripts=None):
    """Runs each participant's folder to its end. `scripts` stand in for `peerwatt node`, by folder name."""
    with ExitStack() as stack:
        processes = []
        for home in homes:
            script = (scripts or {}).get(home.name)
            command = [sys.executable, script] if script else [*PEERWATT, "node"]
            processes.append(stack.enter_context(subprocess.Popen([*command, home])))
            stack.callback(processes[-1].kill)
        assert [process.wait(300) for process in processes] == [0] * len(homes)


def until(condition, seconds=300):
    """Polls for something that another process brings about."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.02)
    return value


def logged(home, kind, **least):
    """The participant's events of a kind, whose given fields have reached the given values."""
    events = Follower([home / EVENTS]).poll()
    return [e for e in events if e["event"] == kind and all(e[key] >= value for key, value in least.items())]


def summary(result):
    return json.loads((result / "summary.json").read_text())


def assert_same(result, simulated, tables=TABLES):
    assert peerwatt("verify", result) == 0
    assert summary(result)["absent"] == summary(result)["cut_links"] == []
    for name in tables:
        ours, theirs = (result / name).read_text(), (simulated / name).read_text()
        assert ours == theirs, f"{name} is\n{ours}\nand in the simulation\n{theirs}"


def assert_same_as_simulated(result, scratch, case=CASE, tables=TABLES):
    assert peerwatt("run", case, "--simulate", "--quiet", "--force", "--out", scratch / "simulated") == 0
    assert_same(result, scratch / "simulated", tables)
