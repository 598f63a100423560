"""Several days as single tables. A roof's kWh that its neighbour uses saves 0.3 − 0.1."""

import shutil
from pathlib import Path

import pytest

import peerwatt


def street(day, rounds=500, **horizon):
    agents = [{"id": "007", "pv": [{"kw": 5}]}, {"id": "=flat", "load": [{"kw": [day + 1, 4]}]}]
    grid = {"buy_price": 0.3, "sell_price": 0.1}
    return peerwatt.build(
        {
            "horizon": {"intervals": 2, **horizon},
            "grid": grid,
            "market": {"max_rounds": rounds},
            "agent": agents,
        }
    )


def differences(folder):
    return list(peerwatt.verify(folder).failures)


def trades(result):
    return [(row["day"], row["interval"], row["buyer"], round(row["kw"], 2)) for row in result.rows("trades")]


def test_days_give_their_tables_and_their_saving(tmp_path):
    peerwatt.run(street, days=1, central=True, out=tmp_path)
    result = peerwatt.run(street, days=2, central=True, out=tmp_path)
    assert trades(result) == [(0, 0, "=flat", 1), (0, 1, "=flat", 4), (1, 0, "=flat", 2), (1, 1, "=flat", 4)]
    assert result.summary["saving"] == pytest.approx(0.2 * 11, rel=1e-4)
    assert result.summary["retailer_only_cost"] == pytest.approx(0.3 * 11 - 0.1 * 20, rel=1e-4)
    second = peerwatt.open_result(tmp_path / "day-001")
    assert result.rows("bills")[2:] == [{"day": 1} | row for row in second.rows("bills")]
    assert result.rows("schedule")[4:] == [{"day": 1} | row for row in second.rows("schedule")]
    assert not differences(tmp_path)
    assert "What was saved?" in peerwatt.report(result).read_text()

    (tmp_path / "bills.csv").write_text((tmp_path / "bills.csv").read_text().replace("1,007", "0,007"))
    assert differences(tmp_path) == ["bills.csv does not follow from the days' results"]


def test_a_look_ahead_is_not_counted_twice(tmp_path):
    result = peerwatt.run(lambda day: street(day, fixed_intervals=1), days=2, central=True, out=tmp_path)
    assert trades(result) == [(0, 0, "=flat", 1), (1, 0, "=flat", 2)]
    assert sum(row["total"] for row in result.rows("bills")) == pytest.approx(-0.1 * (4 + 3), rel=1e-4)
    assert result.summary["saving"] is None and not differences(tmp_path)


def test_a_run_that_fails_has_the_tables_of_its_cleared_days_and_no_saving(tmp_path):
    def limited(day):
        return street(day, rounds=1 if day else 500)

    result = peerwatt.run(limited, days=2, simulate=True, out=tmp_path)
    assert {row["day"] for row in result.rows("bills")} == {0}
    assert (result.status, result.summary["saving"]) == ("not_converged", None)


def test_stored_days_gain_the_tables_when_they_are_taken_up(tmp_path):
    stored = Path(__file__).parents[1] / "stored/2a9f186"
    folder = shutil.copytree(stored / "results/days", tmp_path / "days")
    assert "bills" not in peerwatt.open_result(folder).tables and not differences(folder)
    result = peerwatt.run(stored / "scenarios/lane", days=2, simulate=True, out=folder)
    saved = sum(row["retailer_only"] - row["total"] for row in result.rows("bills"))
    assert result.summary["saving"] == pytest.approx(saved) and saved > 0
