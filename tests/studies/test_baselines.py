"""Baselines, against sums on paper and an auction that sorts its bids."""

import json
from pathlib import Path

import numpy as np
import pytest
from generators.markets import preferring_market
from result_samples import CONGESTED, answer

import peerwatt
from peerwatt.scenario._market.random import random_market

STORED = Path(__file__).parents[1] / "stored"
LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1, "soc_min": 0, "soc_max": 1, "wear_cost": 0}
BATTERY = {"capacity_kwh": 10, "charge_kw": 10, "discharge_kw": 10, "soc_start": 0, **LOSSLESS}
ROOF, FLAT = {"id": "roof", "pv": [{"kw": [5, 0]}]}, {"id": "=flat", "load": [{"kw": [2, 4]}]}
STREET = {
    "horizon": {"intervals": 2},
    "grid": {"buy_price": [0.4, 0.3], "sell_price": 0.1},
    "agent": [ROOF, FLAT, {"id": "007", "battery": [BATTERY]}],
}


@pytest.fixture
def compared(tmp_path):
    def compare(case, **options):
        scenario = peerwatt.build(case) if isinstance(case, dict) else case
        result = peerwatt.run(scenario, central=True, out=tmp_path / "run", force=True, **options)
        return peerwatt.baselines(result, out=tmp_path / "baselines")

    return compare


def figure(study, name):
    return {row["mechanism"]: row[name] for row in study.rows()}


def costs(study, way):
    return [row[way] for row in study.rows("members")]


def prices(study, way):
    return [row["price"] for row in study.rows("prices") if row["mechanism"] == way]


def near(value):
    return pytest.approx(value, abs=2e-3)


def test_each_mechanism_gives_what_paper_does(compared):
    """Only the market and the pool can store the roof's 3 spare kWh for the evening."""
    study = compared(STREET)
    assert costs(study, "no_trading") == near([-0.5, 2.0, 0])
    assert costs(study, "mid_market") == near([-0.8, 1.7, 0])
    assert costs(study, "double_auction") == near([-0.5, 1.4, 0])
    assert costs(study, "pool") == near([-1.5, 1.8, 0]) == costs(study, "market")
    assert prices(study, "mid_market") == [near(0.25), None]
    assert prices(study, "double_auction") == [near(0.1), None]
    assert prices(study, "pool") == near([0.3, 0.3])
    for name, values in {
        "total_cost": [0.3, 1.5, 0.3, 0.9, 0.9],
        "saving": [1.2, 0, 1.2, 0.6, 0.6],
        "traded_kwh": [8, 0, 8, 2, 2],
        "self_sufficiency": [5 / 6, 0, 5 / 6, 2 / 6, 2 / 6],
        "self_consumption": [1, 0, 1, 0.4, 0.4],
        "peak_kw": [1, 4, 1, 4, 4],
        "peak_export_kw": [0, 3, 0, 3, 3],
        "fairness": [1.44 / 3.12, None, 1.44 / 3.12, 2 / 3, 1 / 3],
    }.items():
        assert list(figure(study, name).values()) == near(values), name
    assert "\n'=flat," in (study.folder / "members.csv").read_text()


@pytest.mark.parametrize("seed", range(2))
def test_the_auction_clears_where_the_sorted_bids_cross(seed, compared):
    """Each bid is for 1 kW. A load of half a kW leaves one bid half filled, which sets the price."""
    asks, bids = np.sort(np.random.default_rng(seed).uniform(0.1, 0.5, (2, 5)))
    sellers = [{"id": f"s{ask}", "generator": [{"max_kw": 1, "cost_linear": ask}]} for ask in asks]
    buyers = [{"id": f"b{bid}", "flexible_load": [{"max_kw": 1, "utility_linear": bid}]} for bid in bids]
    study = compared(
        {"horizon": {"intervals": 1}, "agent": [*sellers, *buyers, {"id": "must", "load": [{"kw": 0.5}]}]}
    )
    supply, demand = np.repeat(asks, 2), np.r_[np.inf, np.repeat(bids[::-1], 2)]
    halves = int((supply <= demand[:-1]).sum())
    price = supply[halves - 1] if halves % 2 else demand[halves - 1]
    assert figure(study, "traded_kwh")["double_auction"] == near(halves / 2)
    assert prices(study, "double_auction") == [near(price)]
    assert figure(study, "status")["no_trading"] == "infeasible"
    assert set(figure(study, "saving").values()) == {None}


def test_the_command_holds_the_feeder_and_says_what_does_not_apply(tmp_path, capfd):
    peerwatt.run(CONGESTED, central=True, out=tmp_path / "run")
    status, told = answer(capfd, "baselines", tmp_path / "run", "--out", tmp_path / "out")
    rows = {row["mechanism"]: row for row in told["baselines"]}
    assert status == 0 and rows["mid_market"]["status"] == "not_applicable"
    assert rows["no_trading"]["self_sufficiency"] is None
    for way in ("pool", "double_auction"):
        assert (rows[way]["total_cost"], rows[way]["within_limits"]) == (near(-4.2), True)
        assert [row[way] for row in told["members"]] == near([-2.1, -2.1])


def test_fees_and_subsidies_count_and_costs_by_pair_do_not(compared):
    fees = [{"agent": "roof", "sell_fee": -0.02}, {"agent": "=flat", "buy_fee": 0.05}]
    market = {"trade_fee": 0.005, "fee": fees, "pair": [{"seller": "roof", "buyer": "=flat", "cost": 0.1}]}
    agents = [ROOF | {"role": "producer"}, FLAT]
    study = compared(STREET | {"agent": agents, "market": market})
    assert list(figure(study, "saving").values()) == near([0.32, 0, 0.52, 0.52, 0.52])
    assert list(figure(study, "fees").values()) == near([0.08, 0, 0.08, 0.08, 0.08])
    assert "depend on the pair" in figure(study, "note")["market"]

    study = compared(STREET | {"agent": [ROOF, FLAT], "market": market})
    assert "buy back" in figure(study, "reason")["pool"]
    assert figure(study, "saving")["mid_market"] == near(0.52)


def test_traders_who_are_alike_lose_nothing_by_a_pool(compared):
    """Each of the four pairs trades (10 − 2) / (2 · 2) kW, and gains 8."""
    trader = {"cost_quadratic": 1, "min_kw": 0, "max_kw": 20}
    agents = [
        {"id": f"{role}{at}", "role": role, "trader": trader | {"cost_linear": linear}}
        for role, linear in (("producer", 2), ("consumer", 10))
        for at in range(2)
    ]
    study = compared({"horizon": {"intervals": 1}, "agent": agents})
    assert list(figure(study, "total_cost").values()) == near([-32, 0, -32, None, -32])


def test_nobody_is_billed_for_the_stand_in(compared):
    study = compared(STREET | {"agent": [ROOF, FLAT], "sharing": {"price": 0.2, "error_kw": 3}})
    assert costs(study, "market") == near([-0.7, 1.6])
    assert list(figure(study, "total_cost").values()) == near([0.9, 1.5, 0.9, 0.9, 0.9])


def test_each_mechanism_carries_its_own_stores_from_day_to_day(compared):
    """The sun shines on the first day, and the flat draws on the second. Each day looks at the next."""

    def day(number):
        sun, load = [5, 0, 0][number : number + 2], [0, 4, 0][number : number + 2]
        agents = [{"id": "roof", "pv": [{"kw": sun}]}, {"id": "flat", "load": [{"kw": load}]}]
        return peerwatt.build(
            {
                "horizon": {"intervals": 2, "fixed_intervals": 1},
                "grid": {"buy_price": 0.3, "sell_price": [0.1, 0.09]},
                "market": {"carry_over": True},
                "agent": [*agents, STREET["agent"][2]],
            }
        )

    study = compared(day, days=2)
    assert list(figure(study, "total_cost").values()) == near([-0.1, 0.7, -0.1, 0.7, 0.7])
    assert [row["day"] for row in study.rows("prices") if row["mechanism"] == "pool"] == [0, 1]


@pytest.mark.parametrize(
    ("folder", "said"),
    [
        ("v1/microgrids", "no such baselines"),
        ("community/v1/member", "part of a market"),
        ("replay/v1", "is a replay"),
        ("nowhere", "nowhere"),
    ],
)
def test_what_is_no_whole_market_is_refused(folder, said, tmp_path, capfd):
    status, told = answer(capfd, "baselines", STORED / folder, "--out", tmp_path / "out")
    assert status == 2 and said in told["error"]
    assert not (tmp_path / "out").exists()


def test_a_market_that_did_not_clear_is_refused_and_a_result_is_never_overwritten(compared, tmp_path):
    with pytest.raises(peerwatt.InputError, match="did not clear"):
        compared({"horizon": {"intervals": 2}, "agent": [ROOF, FLAT]})
    with pytest.raises(peerwatt.InputError, match="something else"):
        peerwatt.baselines(STORED / "v1/market", out=tmp_path / "run")


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["v1/market", "v1/days", "v1/expulsion"])
def test_the_market_of_a_stored_result_is_what_its_summary_says(folder, tmp_path):
    study = peerwatt.baselines(STORED / folder, out=tmp_path)
    summary = json.loads((STORED / folder / "summary.json").read_text())
    assert figure(study, "total_cost")["market"] == pytest.approx(summary["total_cost"], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [lambda seed: random_market(seed, most_agents=12), preferring_market], ids=["plain", "preferring"]
)
@pytest.mark.parametrize("seed", range(3))
def test_bills_add_up_and_no_baseline_beats_the_pool(make, seed, compared):
    study = compared(make(seed))
    totals = {way: cost for way, cost in figure(study, "total_cost").items() if cost is not None}
    slack = 1e-3 * sum(map(abs, costs(study, "market")))
    for way, total in totals.items():
        assert sum(costs(study, way)) == pytest.approx(total, abs=slack), way
        assert way == "market" or totals["pool"] <= total + slack, way
        assert figure(study, "within_limits")[way] is not False
