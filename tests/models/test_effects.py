"""What the two papers report of fees, reputation and sunshine."""

from itertools import combinations

import pytest
from model_samples import chain, cleared, four_traders, market, sold, trader
from scenario_samples import only_problem

GRID = {"buy_price": 0.30, "sell_price": 0.10}


def test_a_distance_fee_cuts_far_trades_more_than_near_ones(tmp_path):
    agents = [
        trader("p", "producer", 0.5, 4.0, bus="1"),
        trader("near", "consumer", 1.0, 16.0, bus="2"),
        trader("far", "consumer", 1.0, 16.0, bus="5"),
    ]
    feeder = {"network": chain(6, kv=11)}
    free, charged = (
        cleared(market(agents, feeder=feeder, market={"distance_fee": fee}), tmp_path / str(fee))
        for fee in (0.0, 2.0)
    )
    for buyer, lines in (("near", 1), ("far", 4)):
        fees = 2 * 2.0 * lines * abs(0.2 + 0.1j)
        assert sold(free, "p", buyer) - sold(charged, "p", buyer) == pytest.approx(fees / 3, abs=0.02)


def test_reputation_raises_a_pair_s_trade(tmp_path):
    plain, known = (
        cleared(
            four_traders(
                market={"reputation_benefit": 1.0, "reputation": [{"between": ["c1", "p1"], "index": index}]}
            ),
            tmp_path / str(index),
        )
        for index in (0.0, 0.7)
    )
    assert sold(known, "p1", "c1") - sold(plain, "p1", "c1") == pytest.approx(0.7 / (0.3 + 0.4), abs=0.03)
    assert sold(known, "p2", "c2") == pytest.approx(sold(plain, "p2", "c2"), abs=0.03)


def test_capped_reputation_decides_between_equal_sellers(tmp_path):
    agents = [{"id": name, "pv": [{"kw": 10}]} for name in ("old", "new")] + [
        {"id": "house", "load": [{"kw": 8}]}
    ]
    known = [{"between": ["old", "house"], "index": 1}]
    settings = {"trade_fee": 0.01, "reputation_benefit": 1.0, "reputation": known}
    result = cleared(market(agents, grid=GRID, market=settings), tmp_path)
    assert (sold(result, "old", "house"), sold(result, "new", "house")) == pytest.approx((8, 0), abs=0.05)


@pytest.mark.parametrize("trade_fee", [0.0, 0.01])
@pytest.mark.parametrize("roles", [False, True])
@pytest.mark.slow
def test_no_cycle_or_resale_pays_whatever_the_reputation(tmp_path, trade_fee, roles):
    """All but the two who have something to trade are the best of friends. A producer can resell too."""
    agents = [
        {"id": "pv", "pv": [{"kw": 4}], "role": "producer" if roles else None},
        {"id": "house", "load": [{"kw": 10}], "role": "consumer" if roles else None},
        {"id": "middle"},
        {"id": "shell", "role": "producer" if roles else None},
    ]
    pairs = [pair for pair in combinations([agent["id"] for agent in agents], 2) if pair != ("pv", "house")]
    known = [{"between": pair, "index": 100} for pair in pairs]
    settings = {"trade_fee": trade_fee, "reputation_benefit": 1.0, "reputation": known}
    result = cleared(market(agents, grid=GRID, market=settings), tmp_path)
    assert result.summary["total_cost"] == pytest.approx(0.30 * 6 + 2 * trade_fee * 4, rel=1e-3)
    assert result.summary["traded_kwh"] == pytest.approx(4, abs=0.05)


@pytest.mark.parametrize(
    ("pairs", "words"),
    [
        ([["p1", "c3"]], "no agent"),
        ([["p1", "p1"]], "twice"),
        ([["p1", "c1"], ["c1", "p1"]], "listed already"),
    ],
)
def test_a_reputation_is_of_one_known_pair(pairs, words):
    known = [{"between": pair, "index": 1} for pair in pairs]
    assert words in only_problem(four_traders, market={"reputation": known})


def test_prices_stay_between_the_tariffs_and_fall_as_the_sun_rises(tmp_path):
    agents = [
        {"id": "roof", "pv": [{"kw": [5, 20, 30, 40, 90]}]},
        {
            "id": "shop",
            "load": [{"kw": 10}],
            "flexible_load": [{"max_kw": 60, "utility_linear": 0.3, "utility_quadratic": 0.0025}],
        },
    ]
    prices = [row["price"] for row in cleared(market(agents, 5, grid=GRID), tmp_path).rows("trades")]
    assert prices == pytest.approx([0.30, 0.25, 0.20, 0.15, 0.10], abs=1e-3)
    assert all(GRID["sell_price"] <= price <= GRID["buy_price"] for price in prices)
