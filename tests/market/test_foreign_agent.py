"""The example agent, which knows only docs/protocol.md, trades in a market of real processes."""

import re
import subprocess
import sys
from contextlib import ExitStack

import pytest
from deployed_runs import CASE, PEERWATT, ROOT, peerwatt, summary
from free_ports import free_ports

EXAMPLE = ROOT / "examples/generator_agent.py"


def test_it_imports_nothing_of_ours():
    modules = re.findall(r"^\s*(?:from|import) (\w+)", EXAMPLE.read_text(), re.MULTILINE)
    assert "zmq" in modules
    assert "peerwatt" not in modules


def test_it_sells_what_the_line_carries(tmp_path):
    ids, market = ("seller", "buyer", "network-manager", "supervisor"), tmp_path / "market"
    hosts = [f"--host={id}=127.0.0.1:{port}" for id, port in zip(ids, free_ports(len(ids)), strict=True)]
    assert peerwatt("provision", CASE, market, *hosts) == 0
    with ExitStack() as stack:
        processes = []
        for id in ids:
            command = [sys.executable, EXAMPLE] if id == "seller" else [*PEERWATT, "node"]
            processes.append(stack.enter_context(subprocess.Popen([*command, market / "participants" / id])))
            stack.callback(processes[-1].kill)
        assert [process.wait(120) for process in processes] == [0] * len(ids)
    assert peerwatt("merge", market, "--out", tmp_path / "out") == 0
    assert peerwatt("verify", tmp_path / "out") == 0
    assert summary(tmp_path / "out")["traded_kwh"] == pytest.approx(30, rel=0.01)
    assert summary(tmp_path / "out")["cut_links"] == summary(tmp_path / "out")["absent"] == []
