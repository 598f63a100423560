import json
import os
import subprocess
import sys
from importlib.metadata import version

import pytest
from result_samples import TWO_AGENTS, answer

from peerwatt._cli import COMMANDS, main

HEAVY = {"numpy", "cvxpy", "scipy", "pydantic", "zmq", "pandas", "plotly", "jinja2", "rich", "structlog"}


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)


def test_help_imports_no_library():
    code = """
import sys
from peerwatt._cli import COMMANDS, main
assert not any(main(words) for words in [["--help"], *([command, "--help"] for command in COMMANDS)])
print(*sys.modules, file=sys.stderr)
"""
    done = python(code)
    assert done.returncode == 0
    assert all(f"usage: peerwatt {command}" in done.stdout for command in COMMANDS)
    assert not HEAVY & set(done.stderr.split())


def test_the_version_is_the_package_s(capfd):
    assert answer(capfd, "--version") == (0, {"version": version("peerwatt")})


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "no command"),
        (["rnu"], "Did you mean `peerwatt run`"),
        (["run"], "required: CASE"),
        (["run", TWO_AGENTS, "--seed", "-1", "--simulate"], "--seed"),
        (["run", TWO_AGENTS, "--sim"], "unrecognized"),
        (["run", "nowhere", "--simulate"], "nowhere"),
        (["run", TWO_AGENTS, "--simulate", "--set", "market.max_round=5"], "max_rounds"),
        (["run", TWO_AGENTS, "--simulate", "--fault", "loss:rate=2"], "rate"),
        (["run", "microgrids33", "--simulate", "--no-network"], "--no-network"),
        (["verify", "nowhere"], "is not a folder"),
        (["report", "."], "holds no summary.json"),
        (["watch", ".", "--port", "99999"], "cannot listen"),
    ],
)
def test_bad_input_exits_2_with_one_object_and_leaves_nothing(words, message, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, printed = answer(capfd, *words)
    assert (status, printed["ok"]) == (2, False)
    assert message in printed["error"]
    assert main(words) == 2
    out, err = capfd.readouterr()
    assert out == ""
    assert message in err
    assert "Traceback" not in err
    assert not list(tmp_path.glob("*/*"))


@pytest.mark.parametrize(("ending", "status"), [("return 0", 0), ("raise RuntimeError('a bug')", 1)])
def test_json_stands_alone_whatever_else_prints(ending, status):
    code = f"""
import ctypes, os, sys
from peerwatt._cli import main
from peerwatt._commands import verify
from peerwatt._console import show

def noisy(args):
    print("from Python")
    ctypes.CDLL(None).puts(b"from C")
    os.system("echo from a child, threads $OPENBLAS_NUM_THREADS")
    show(args, {{"ok": True, "gap": float("nan")}}, ["for people"])
    {ending}

verify.main = noisy
os.environ["OPENBLAS_NUM_THREADS"] = "8"
sys.exit(main(["verify", "x", "--json"]))
"""
    done = python(code)
    assert done.returncode == status
    assert json.loads(done.stdout, parse_constant=pytest.fail)["ok"] == (status == 0)
    assert all(text in done.stderr for text in ("from Python", "from C", "from a child, threads 1"))


def test_a_closed_pipe_is_no_crash():
    read, write = os.pipe()
    os.close(read)
    done = subprocess.run([sys.executable, "-m", "peerwatt", "--help"], stdout=write, stderr=subprocess.PIPE)
    os.close(write)
    assert done.stderr == b""
