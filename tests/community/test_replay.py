"""`peerwatt replay`, judged by sums that are worked out here from its meters and on paper."""

import json

import numpy as np
import pytest
from deployed_runs import peerwatt as command
from pytest import approx
from sharing_samples import kw, rows, write_readings, write_street

import peerwatt
from peerwatt.community._replay import plans

LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1, "soc_start": 0}
BATTERY = {"capacity_kwh": 12, "charge_kw": 2, "discharge_kw": 2}


def replayed(case, out, *words, status=0):
    assert command("replay", case, "--out", out, "--quiet", *words) == status
    return json.loads((out / "summary.json").read_text())


def column(out, table, **where):
    return np.array([float(row["p_kw"]) for row in rows(out / table) if where.items() <= row.items()])


def steady(folder, days=5, history=2, **more):
    """In intervals of 6 h. The roof has 12 kWh at noon, and the shop needs 6 then and 6 after midnight."""
    agents = [
        {"id": "roof", "pv": [kw("sun")]},
        {"id": "shop", "load": [kw("use")]},
        {"id": "store", "battery": [BATTERY | LOSSLESS | {"wear_cost": 0.005}]},
    ]
    columns = {"sun": [0, 0, 2, 0] * days, "use": [1, 0, 1, 0] * days}
    return write_street(
        folder, columns, agents, history=history, intervals=4, sharing={"price": "mid"}, **more
    )


def test_three_steady_days_on_paper(tmp_path):
    """Alone, a day costs 3.60 − 0.96. Sharing saves 6 × 0.22. The store carries 6 kWh over two midnights, and
    saves 0.21 on each. On the third day it fills for a night that is not replayed, which costs 6 × 0.085.
    """
    summary = replayed(steady(tmp_path / "street"), tmp_path / "out")
    costs = {"alone": 7.92, "pro_rata": 3.96, "market": 3.96 - 2.52 + 0.51, "foresight": 3.96 - 2.52}
    assert summary["costs"] == approx(costs, abs=1e-3)
    assert column(tmp_path / "out", "meters.csv", agent="store") == approx(
        [0, 0, -1, 0] + [1, 0, -1, 0] * 2, abs=1e-3
    )
    members = {row["agent"]: row for row in rows(tmp_path / "out/members.csv")}
    assert float(members["store"]["saving"]) == approx(summary["saving"] / 6)
    assert sum(float(row["market"]) for row in members.values()) == approx(summary["costs"]["market"])
    page = peerwatt.report(tmp_path / "out").read_text()
    assert page.index("Saved in each month") < page.index("Whole costs")


def varied(folder, changed_from=None, **more):
    """Homes with every kind of device. From some interval on, all that was read may be different."""
    random, hours = np.random.default_rng(5), np.arange(7 * 12) % 12
    columns = {
        "sun": (4 * np.sin((hours - 3) * np.pi / 6)).clip(min=0) * random.uniform(0.2, 1, len(hours)),
        "use": random.uniform(0.1, 1.5, len(hours)),
        "heat": random.uniform(1, 4, len(hours)),
        "price": np.where(hours > 7, 0.45, 0.25),
    }
    for values in columns.values() if changed_from else ():
        values[changed_from:] *= 0.6
    car = {
        "capacity_kwh": 40,
        "charge_kw": 4,
        "arrival": 9,
        "departure": 3,
        "soc_start": 0.4,
        "soc_required": 0.8,
    }
    heat = {"heat_kw": kw("heat")["kw"], "cop": 3, "max_kw": 2, "capacity_kwh": 10}
    agents = [
        {"id": "roof", "pv": [kw("sun")], "load": [kw("use")], "battery": [BATTERY], "max_export_kw": 2.5},
        {"id": "car", "vehicle": [car | {"charge_efficiency": 1}], "pv": [kw("sun")]},
        {"id": "warm", "heat_pump": [heat], "generator": [{"max_kw": 0.2, "cost_linear": 0.35}]},
        {
            "id": "wash",
            "shiftable_load": [kw("use") | {"max_kw": 2}],
            "flexible_load": [{"max_kw": 0.3, "utility_linear": 0.2}],
        },
    ]
    grid = {"buy_price": {"series": "price"}, "sell_price": 0.08}
    columns = {name: values.round(3) for name, values in columns.items()}
    return write_street(folder, columns, agents, history=4, intervals=12, grid=grid, **more), columns


@pytest.fixture(scope="module")
def lived(tmp_path_factory):
    folder, columns = varied(tmp_path_factory.mktemp("varied"))
    return folder / "out", replayed(folder, folder / "out"), {name: own[48:] for name, own in columns.items()}


def test_every_device_keeps_its_true_limits(lived):
    out, summary, true = lived
    power = {
        name: column(out, "devices.csv", device=f"{name}_0")
        for name in ("battery", "vehicle", "heat_pump", "shiftable_load")
    }
    stored = 6 - np.cumsum(
        2 * np.where(power["battery"] > 0, power["battery"] / 0.95, power["battery"] * 0.95)
    )
    assert stored.min() >= -1e-6 and stored.max() <= 12 + 1e-6 and np.abs(power["battery"]).max() <= 2 + 1e-9
    assert column(out, "meters.csv", agent="roof").max() <= 2.5 + 1e-9
    nights = -2 * np.r_[np.zeros(3), power["vehicle"]][:36].reshape(3, 12)
    leaving = 24 + nights.sum(axis=1).cumsum() - [0, 16, 32]  # It has 24 kWh at first, and a trip takes 16.
    assert not nights[:, 6:].any() and leaving.min() >= 32 - 1e-4 and leaving.max() <= 40 + 1e-4
    heat = 5 + np.cumsum(2 * (-3 * power["heat_pump"] - true["heat"]))
    assert heat.min() >= -1e-6 and heat.max() <= 10 + 1e-6
    # Having run ahead for a demand that did not come, it ends one day ahead, and takes less on the next.
    behind = (power["shiftable_load"] + true["use"]).cumsum()[11::12]
    assert behind.max() <= 1e-3 and behind[-1] == approx(0, abs=1e-3)
    assert not summary["warnings"] and not summary["worse_off"]


def test_the_cost_is_that_of_the_summed_meters(lived):
    out, summary, true = lived
    net = column(out, "meters.csv").reshape(36, 4).sum(axis=1)
    own = 0.35 * column(out, "devices.csv", device="generator_0") + 0.2 * column(
        out, "devices.csv", device="flexible_load_0"
    )
    costs = summary["costs"]
    assert costs["market"] == approx(2 * (own - np.where(net < 0, true["price"], 0.08) * net).sum())
    assert costs["foresight"] < costs["market"] < costs["pro_rata"] < costs["alone"]


@pytest.mark.parametrize("interval", [12, 19])
def test_later_readings_change_no_earlier_decision(lived, tmp_path, interval):
    """A day's prices are known when it clears, so within the day they stay."""
    folder, columns = varied(tmp_path, changed_from=48 + interval)
    columns["price"][48 + interval : 72] = (
        lived[2]["price"][interval:24] if interval % 12 else columns["price"][60:72]
    )
    write_readings(folder / "readings.csv", columns, "2026-05-28 00:00", 120)
    replayed(folder, tmp_path / "out")
    before, after = (column(out, "meters.csv").reshape(36, 4) for out in (lived[0], tmp_path / "out"))
    assert (before[:interval] == after[:interval]).all() and (before[interval] != after[interval]).any()


def test_an_interrupted_replay_goes_on_where_it_stopped(lived, tmp_path, monkeypatch):
    solves, solved = [], plans.solved

    def interrupting(scenario, **options):
        solves.append(scenario.horizon.start)
        if len(solves) == 3:
            raise KeyboardInterrupt
        return solved(scenario, **options)

    monkeypatch.setattr(plans, "solved", interrupting)
    assert command("replay", lived[0].parent, "--out", tmp_path, "--quiet") != 0
    assert peerwatt.open_result(tmp_path).status == "interrupted"
    assert "Interrupted" in peerwatt.report(tmp_path).read_text()
    replayed(lived[0].parent, tmp_path)
    assert [start[8:10] for start in solves] == ["01", "01", "02", "02", "03"]
    assert (tmp_path / "meters.csv").read_bytes() == (lived[0] / "meters.csv").read_bytes()
    assert command("replay", lived[0].parent, "--out", tmp_path, "--set", "grid.sell_price=0") == 2


def test_from_meter_exports_in_two_commands(tmp_path, capsys):
    """There is no history, and nothing to steer. The second day has a gap, and is left out."""
    (tmp_path / "exports").mkdir()
    for name, drawn, fed in (("roof", [0, 0.5], [2, 0]), ("shop", [1, 0.5], [0, 0])):
        write_readings(
            tmp_path / f"exports/{name}.csv", {"import kWh": drawn * 36, "export kWh": fed * 36}, "2026-06-01"
        )
    lines = (tmp_path / "exports/shop.csv").read_text().split("\n")
    (tmp_path / "exports/shop.csv").write_text("\n".join(lines[:30] + lines[32:]))
    assert command("init", tmp_path / "street", "--meters", tmp_path / "exports") == 0
    summary = replayed(tmp_path / "street", tmp_path / "out")
    assert summary["saving"] == approx(24 * (0.22 - 0.004))
    assert "day 1 is left out" in summary["warnings"][0]
    assert "Nothing is steered" in capsys.readouterr().out


def test_a_market_that_does_not_clear_is_no_success(tmp_path):
    summary = replayed(
        steady(tmp_path / "street", days=3),
        tmp_path / "out",
        "--simulate",
        "--set",
        "market.max_rounds=2",
        status=1,
    )
    assert summary["status"] == "not_converged" and summary["costs"]["market"] == approx(
        summary["costs"]["pro_rata"]
    )
    assert "Steering adds little" in str(summary["headlines"])


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["--days", 9], "day 8 cannot be loaded"),
        (["--days", 0], "1 or more"),
        (["--set", "sharing=null", "--set", "grid=null"], "retailer's prices"),
    ],
)
def test_bad_input_is_named_before_anything_is_written(tmp_path, words, said, capsys):
    assert command("replay", steady(tmp_path / "street"), "--out", tmp_path / "out", *words) == 2
    assert said in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_measured_homes_gain_with_either_method(tmp_path):
    """A slice of benchmarks/replay.py, across the night on which the clocks go forward."""
    words = ("--days", 3, "--set", 'horizon.start="2017-03-11 00:00"')
    central, rounds = (
        replayed("homes", tmp_path / name, *words, *more) for name, more in (("a", ()), ("b", ["--simulate"]))
    )
    costs = central["costs"]
    assert costs["foresight"] < costs["market"] < costs["pro_rata"] and not central["worse_off"]
    assert abs(rounds["costs"]["market"] - costs["market"]) <= 0.02 * (costs["alone"] - costs["foresight"])
    assert len(rows(tmp_path / "a/meters.csv")) == 12 * 71
