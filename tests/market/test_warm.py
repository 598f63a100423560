"""A market that starts from the one of some intervals before."""

import runpy

import numpy as np
import pytest
from deployed_runs import ROOT
from model_samples import cleared, market

from peerwatt.deploy._market.cast import cast
from peerwatt.deploy._market.warm import Memory
from peerwatt.schema._values import Horizon

TARIFF = {"buy_price": 0.3, "sell_price": 0.1}


@pytest.mark.parametrize(
    ("passed", "known", "places"),
    [
        (1, 6, [1, 2, 3, 4, 5, 5]),
        (4, 6, [4, 5, 2, 3, 4, 5]),
        (1, 8, [1, 2, 3, 4, 5, 6]),
        (1, 2, [1, 1, 1, 0, 1, 1]),
    ],
)
def test_each_interval_starts_from_the_same_time_of_day_and_the_last_from_the_last(passed, known, places):
    memory = Memory({"a": np.arange(known)[:, None]}, {("a", "b"): np.arange(known)})
    later = memory.later(passed, Horizon(intervals=6, minutes=360))
    assert later.schedule["a"].ravel().tolist() == later.sold["a", "b"].tolist() == places


def test_a_host_infers_the_prices_of_links_that_did_not_trade():
    """In the first interval a sells to b at 0.2. In the second all draw, and in the third all feed in."""
    scenario = market([{"id": id, "load": [{"kw": 1}]} for id in "abc"], 3, grid=TARIFF)
    agents = {
        id: ([[kw, 0], [-1, 0], [1, 0]], np.zeros((3, 2))) for id, kw in zip("abc", (2, -2, 0), strict=True)
    }
    memory = Memory.of_trades([("a", "b", [2, 0, 0], [0.2, 0, 0])], agents, 0.01).priced(scenario)
    to_a, to_c = (np.array(link["start"]) for link in memory.handed_to(cast(scenario))[1].data["links"])
    assert to_a == pytest.approx(np.array([[-2, 0, 0], [0.21, 0.3, 0.1], [0.19, 0.3, 0.1]]))
    assert to_c == pytest.approx(np.array([[0, 0, 0], [0.21, 0.3, 0.1], [0.2, 0.3, 0.1]]))


def test_a_later_market_starts_from_the_same_hours(tmp_path):
    def at(hour):
        sun, use = [9, 0, 5, 1, 1][hour : hour + 4], [2, 6, 8, 3, 3][hour : hour + 4]
        agents = [{"id": "roof", "pv": [{"kw": sun}]}, {"id": "flat", "load": [{"kw": use}]}]
        horizon = {"intervals": 4, "start": f"2025-06-01 1{hour}:00"}
        return market(agents, grid=TARIFF, horizon=horizon)

    cold = cleared(at(0), tmp_path / "cold")
    same, later = (cleared(at(hour), tmp_path / str(hour), warm=cold).summary["rounds"] for hour in (0, 1))
    assert later <= same <= cold.summary["rounds"] / 2


@pytest.mark.slow
def test_homes_closes_on_a_wide_gap_with_little_resale_and_sooner_when_warm(tmp_path):
    cold, *warm = runpy.run_path(str(ROOT / "benchmarks/warm.py"))["day"](0, 0.01, tmp_path)
    assert all(run["ok"] and run["resale"] < 0.02 and run["proven_gap"] <= 0.01 for run in (cold, *warm))
    assert max(run["rounds"] for run in warm) <= 20 < cold["rounds"] <= 50
