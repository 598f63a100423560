"""The one-process script that `make bench` times solves the same market, in both of its forms."""

import pytest
from model_samples import chain, village
from script_admm import EveryTrade, Reduced, clear

from peerwatt.verification._market.reference import CentralMarket


@pytest.mark.parametrize("local", [EveryTrade, Reduced])
def test_it_reaches_the_central_optimum(local):
    feeder = {"network": chain(6, ohm=0.02, rating_a=27)}
    scenario = village(grid={"buy_price": 0.3, "sell_price": 0.1}, feeder=feeder)
    assert clear(scenario, CentralMarket(scenario).solve().cost, 0.02, local, 300)["status"] == "converged"
