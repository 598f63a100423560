"""Markets whose limits bind hardest."""

import pytest
from generators.markets import binding_market

import peerwatt


def test_neither_the_market_nor_the_central_solve_swings_along_a_curved_limit(tmp_path):
    """The lower voltage limit is priced at twelve times the tariff. The upper binds too, at noon."""
    result = peerwatt.run(binding_market(9233), out=tmp_path, simulate=True, set=["market.max_rounds=400"])
    assert (result.status, result.summary["proof"]) == ("converged", "local")
    assert result.summary["proven_gap"] <= 1e-3
    figures = peerwatt.verify(result).figures
    assert figures["limits_held"] and figures["min_voltage_pu"] == pytest.approx(0.95, abs=1e-5)
    assert figures["central_cost"] == pytest.approx(result.summary["total_cost"], rel=1e-3)
