"""The example agent, which knows only docs/protocol.md, trades in a market of real processes."""

import re
import runpy

import numpy as np
import pytest
from deployed_runs import CASE, ROOT, peerwatt, run_nodes, summary
from free_ports import free_ports
from model_samples import chain, cleared, market

from peerwatt.agents._market.agent import MarketAgent
from peerwatt.protocol._market.offers import keyed_body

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
    if script == EXAMPLE:
        assert 0 < summary(tmp_path / "out")["proven_gap"] <= 1e-3
    else:
        assert summary(tmp_path / "out")["proven_gap"] is None
        assert "no share of the proof from seller" in summary(tmp_path / "out")["warnings"][0]


def test_its_formula_for_the_proofs_prices_is_the_pages():
    (formula,) = re.findall(
        r"```python\n(def pull.*?)```", (ROOT / "docs/protocol.md").read_text(), re.DOTALL
    )
    assert formula in EXAMPLE.read_text()


def test_it_works_out_the_same_trades_prices_and_shares_as_our_agent_in_its_place(tmp_path, monkeypatch):
    """A market closes even on spoilt prices, so the example is compared with our agent in each round."""
    example, step, rounds = runpy.run_path(str(EXAMPLE)), MarketAgent._step, []

    def recorded(self, plan, offers, answer, **options):
        yield from step(self, plan, offers, answer, **options)
        if self._context.id == "plant":
            ours = self._links.agreed.trade, self._prover._bounds, self._agreement.latest.share
            rounds.append((self._context.data, plan, offers, answer.price[:, 0], *ours))

    monkeypatch.setattr(MarketAgent, "_step", recorded)
    unit = {"max_kw": 30, "cost_quadratic": 0.002, "cost_linear": 0.1}
    agents, sizes = [{"id": "plant", "bus": "1", "generator": [unit]}], {"a": 2, "b": 8, "c": 16, "d": 16}
    for at, (id, kw) in enumerate(sizes.items()):
        load = {"max_kw": kw, "utility_linear": [0.3 + 0.05 * at, 0.25], "utility_quadratic": 0.1 / kw}
        agents.append({"id": id, "bus": "2", "flexible_load": [load]})
    feeder = {"network": chain(3, ohm=0.02, rating_a=35)}
    cleared(market(agents, 2, feeder=feeder, market={"trade_fee": 2e-5}), tmp_path / "out")

    data = rounds[0][0]
    assert data["terms"]["tie_break"] > 0 and sum(one[-1] is not None for one in rounds) > 10
    proof, links = example["Proof"](data), {}
    for link in data["links"]:
        hello = {"cost": link["cost"], "partners": 4, "proof_weight": sizes[link["partner"]]}
        links[link["partner"]] = example["Link"](link, hello, 4, data["terms"])
    for round, (_, plan, offers, network_price, trades, bounds, share) in enumerate(rounds, 1):
        for partner, link in links.items():
            link.step(plan.marginal, keyed_body(offers.by_sender[partner]))
        proof.step(round, links.values(), plan.marginal, network_price)
        assert np.array_equal([link.z for link in links.values()], trades)
        assert proof.bounds == pytest.approx(bounds, abs=1e-12)
        assert proof.share(links.values(), plan.injection[:, 0]) == (share and pytest.approx(share, abs=1e-6))
