"""How pairs' costs and agents' fees are written, and what is refused."""

from pathlib import Path

import pytest

import peerwatt
from peerwatt.scenario._store import save_scenario

COMMUNITY = Path(__file__).parents[1] / "stored/community/v1/files/market.toml"
STREET = {
    "horizon": {"intervals": 3},
    "grid": {"buy_price": 0.3, "sell_price": 0.1},
    "agent": [{"id": id, "load": [{"kw": 1}]} for id in ("007", "b", "c")],
}


def listed(folder, text, key="pair", **more):
    (folder / "listed.csv").write_text(text)
    return peerwatt.build(STREET | {f"{key}_table": {"file": "listed.csv"}} | more, folder)


def test_a_table_holds_numbers_intervals_and_series(tmp_path):
    (tmp_path / "series.csv").write_text("dirt\n1\n2\n3\n")
    text = "seller,buyer,cost,interval,cost_series,seller_share\n"
    text += "007,b,0.01,,,\nb,c,0.5,2,,1\nb,c,0.25,0,,1\nc,b,0.5,,dirt,\n"
    own = {"pair": [{"seller": "c", "buyer": "007", "cost": 0.02}]}
    scenario = listed(tmp_path, text, series={"file": "series.csv"}, market=own)
    assert [tuple(pair.model_dump().values()) for pair in scenario.market.pair] == [
        ("c", "007", 0.02, 0),
        ("007", "b", 0.01, 0),
        ("b", "c", (0.25, 0, 0.5), 1),
        ("c", "b", (0.5, 1, 1.5), 0),
    ]
    assert peerwatt.load(save_scenario(scenario, tmp_path / "stored")) == scenario


def test_a_table_holds_fees(tmp_path):
    fees = listed(tmp_path, "Agent;Sell fee;buy_fee\nb;0,01;\nc;;0,02\n", "fee").market.fee
    assert [(fee.agent, fee.sell_fee, fee.buy_fee) for fee in fees] == [("b", 0.01, 0), ("c", 0, 0.02)]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("seller,buyer,cost\nb,c,1\nb,x,1\n", "listed.csv.*row 3.*no agent .x."),
        ("seller,buyer,cost\nb,b,1\n", "row 2.*one agent twice"),
        ("seller,buyer,cost\nb,c,1\nb,c,2\n", "row 2.*same agents and time"),
        ("seller,buyer,cost\nb,c,\n", "row 2.*gives no cost"),
        ("seller,buyer,cost\nb,c,cheap\n", "row 2.*cheap"),
        ("seller,buyer,costs\nb,c,1\n", "unknown column"),
        ("seller,cost\nb,1\n", "buyer"),
        ("seller,buyer,cost\n", "no rows"),
        ("seller,buyer,cost,interval\nb,c,1,3\n", "3 is no interval"),
        ("seller,buyer,cost,interval\nb,c,1,0\nb,c,1,0\n", "row 3.*same agents and time"),
        ("seller,buyer,cost,interval,seller_share\nb,c,1,0,1\nb,c,1,1,0\n", "cannot vary in time"),
    ],
)
def test_a_fault_in_a_table_is_named(text, said, tmp_path):
    with pytest.raises(peerwatt.InputError, match=said):
        listed(tmp_path, text)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        (
            {"market": {"pair": [{"seller": "b", "buyer": "c", "cost": 1}] * 2}},
            "market.pair.1.*listed already",
        ),
        ({"market": {"pair": [{"seller": "b", "buyer": "c", "cost": [1, 2]}]}}, "has 2 values"),
        ({"market": {"fee": [{"agent": "x"}]}}, "market.fee.0.agent.*no agent"),
        ({"market": {"fee": [{"agent": "b"}]}, "sharing": {}}, "market.fee.*sharing"),
    ],
)
def test_a_fault_in_an_entry_is_named(changes, said):
    with pytest.raises(peerwatt.InputError, match=said):
        peerwatt.build(STREET | changes)


@pytest.mark.parametrize(
    ("key", "entry"), [("pair", {"seller": "ann", "buyer": "bob", "cost": 1}), ("fee", {"agent": "bob"})]
)
def test_a_community_refuses_them_by_name(key, entry):
    with pytest.raises(peerwatt.InputError, match=f"market.{key}: cannot be used in a community"):
        peerwatt.load(COMMUNITY, {f"market.{key}": [entry]})
