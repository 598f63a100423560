"""The headline case, at default settings."""

import pytest

import peerwatt

pytestmark = pytest.mark.slow


def test_it_clears_in_real_processes_within_its_limits(tmp_path):
    result = peerwatt.run("ieee37", out=tmp_path / "out")
    verdict = peerwatt.verify(result)
    assert not verdict.failures
    assert result.summary["rounds"] <= 100
    assert verdict.figures["gap"] <= result.summary["proven_gap"] <= 1e-3
    assert not result.summary["decisions"]
    spreads = [event["spread"] / event["threshold"] for event in result.events() if "spread" in event]
    assert len(spreads) > 50 and max(spreads) < 1
    assert verdict.figures["max_imbalance_kw"] <= 0.1
    assert len({row["interval"] for row in result.rows("trades") if row["kw"] > 1}) > 18
    assert all(bill["total"] <= bill["retailer_only"] + 0.01 for bill in result.rows("bills"))


def test_without_the_manager_it_breaks_both_kinds_of_limit(tmp_path):
    result = peerwatt.run(
        peerwatt.load("ieee37", {"feeder.manager": False}), out=tmp_path / "out", simulate=True
    )
    assert result.status == "converged"
    assert result.summary["network"]["max_voltage_pu"] > 1.055
    assert result.summary["network"]["max_loading"] > 1.2
