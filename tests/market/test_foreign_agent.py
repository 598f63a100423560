"""The example agent, which knows only docs/protocol.md, trades in a market of real processes."""

import re

import pytest
from deployed_runs import CASE, ROOT, peerwatt, run_nodes, summary
from free_ports import free_ports

EXAMPLE = ROOT / "examples/generator_agent.py"
RELEASED = ROOT / "tests/stored/agent_v1.py"
"""The example as it was released with version 1 of the protocol. It never changes."""


def test_it_imports_nothing_of_ours():
    modules = re.findall(r"^\s*(?:from|import) (\w+)", EXAMPLE.read_text(), re.MULTILINE)
    assert "zmq" in modules
    assert "peerwatt" not in modules


@pytest.mark.parametrize(
    ("script", "options"),
    [
        pytest.param(EXAMPLE, [], marks=pytest.mark.slow),
        pytest.param(EXAMPLE, ["--transport=bus"], marks=pytest.mark.slow),
        (RELEASED, []),
    ],
    ids=["example", "example on the bus", "released"],
)
def test_it_sells_what_the_line_carries(script, options, tmp_path):
    ids, market = (
        ["bus"] if options else ["seller", "buyer", "network-manager", "supervisor"],
        tmp_path / "market",
    )
    hosts = [f"--host={id}=127.0.0.1:{port}" for id, port in zip(ids, free_ports(len(ids)), strict=True)]
    assert peerwatt("provision", CASE, market, *hosts, *options) == 0
    run_nodes(list((market / "participants").iterdir()), {"seller": script})
    assert peerwatt("merge", market, "--out", tmp_path / "out") == 0
    assert peerwatt("verify", tmp_path / "out") == 0
    assert summary(tmp_path / "out")["traded_kwh"] == pytest.approx(30, rel=0.01)
    assert summary(tmp_path / "out")["cut_links"] == summary(tmp_path / "out")["absent"] == []
    assert summary(tmp_path / "out")["proven_gap"] is None
    assert "no share of the proof from seller" in summary(tmp_path / "out")["warnings"][0]
