"""A user's own package, made of the very files that docs/python.md shows."""

import html
import importlib
import sys
import tomllib

import cvxpy as cp
import numpy as np
import pytest
from device_samples import SCHEMES, column_of, in_scheme
from doc_pages import ROOT, blocks
from model_samples import cleared
from result_samples import market

import peerwatt


@pytest.fixture
def package(tmp_path, monkeypatch):
    """Laid out as pip would install it."""
    site = tmp_path / "site"
    (site / "mine-1.0.dist-info").mkdir(parents=True)
    for block in blocks(ROOT / "docs" / "python.md"):
        if block.marker.startswith("file:"):
            (site / block.marker.rpartition("/")[2]).write_text(block.code)
    groups = tomllib.loads((site / "pyproject.toml").read_text())["project"]["entry-points"]
    lines = [f"[{group}]\n{name} = {target}\n" for group in groups for name, target in groups[group].items()]
    (site / "mine-1.0.dist-info/entry_points.txt").write_text("".join(lines))
    (site / "mine-1.0.dist-info/METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1.0\n")
    monkeypatch.syspath_prepend(site)
    yield
    for module in site.glob("*.py"):
        sys.modules.pop(module.stem, None)


HEATED = {
    "horizon": {"intervals": 3},
    "grid": {"buy_price": [0.4, 0.3, 0.2], "sell_price": 0.05},
    "agent": [
        {"id": "roof", "pv": [{"kw": [1, 0, 0]}]},
        {"id": "flat", "custom": [{"kind": "water_heater", "kwh": 6, "max_kw": 4}]},
    ],
}


def test_a_device_from_another_package_trades_in_real_processes(package, tmp_path):
    """It takes the neighbour's 1 kWh, all it can in the cheapest hour, and the rest in the next cheapest."""
    result = peerwatt.run(peerwatt.build(HEATED), out=tmp_path / "result")
    heat = [row["heat_kw"] for row in result.rows("devices") if row["agent"] == "flat"]
    assert heat == pytest.approx([1, 1, 4], abs=0.01)
    assert result.summary["total_cost"] == pytest.approx(1.1, rel=1e-3)
    assert peerwatt.verify(result).failures == []


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_device_from_another_package_works_in_every_scheme(package, scheme, tmp_path):
    heater = {"kind": "water_heater", "kwh": 6, "max_kw": 4}
    result = cleared(
        peerwatt.build(in_scheme(scheme, "custom", heater, [0.4, 0.3, 0.2])), tmp_path / "result"
    )
    assert column_of(result, "custom", "heat_kw") == pytest.approx([0, 2, 4], abs=0.01)


def test_a_rogue_from_another_package_misbehaves_and_is_reported(package, tmp_path):
    fault = "rogue:agent=a,mode=wobble,round=5,target=b,size=2"
    result = peerwatt.run(
        peerwatt.build(market("abcd")), out=tmp_path / "result", simulate=True, faults=[fault]
    )
    assert (result.status, result.summary["expelled"]) == ("converged", ["a"])
    page = peerwatt.report(result).read_text()
    assert "1 expelled" in page
    assert all(decision["reason"] in html.unescape(page) for decision in result.summary["decisions"])


def test_a_device_that_is_not_installed_is_bad_input(tmp_path):
    with pytest.raises(peerwatt.InputError, match="water_heater"):
        peerwatt.run(peerwatt.build(HEATED), out=tmp_path / "result")


def _breaking(rule):
    def device(settings, horizon):
        count = horizon.intervals
        kw, size = cp.Variable(count, boolean=rule == "boolean"), cp.Variable()
        parts = {
            "norm": {"constraints": [cp.norm(kw) <= 5]},
            "log": {"cost": -cp.sum(cp.log(1 + kw))},
            "scalar": {"cost": size, "constraints": [kw <= size], "decisions": {"kw": kw, "size": size}},
        }
        whole = {"constraints": [kw >= 0, kw <= 1], "decisions": {"kw": kw}} | parts.get(rule, {})
        return peerwatt.DeviceModel(p=-kw, q=np.zeros(count), idle={"kw": np.zeros(count)}, **whole)

    return device


@pytest.mark.parametrize(
    ("rule", "said"),
    [
        ("boolean", "boolean or integer"),
        ("norm", "constraint that is not linear"),
        ("log", "neither linear nor quadratic"),
        ("scalar", "one entry an interval in its decision 'size'"),
    ],
)
def test_a_device_that_the_solver_cannot_take_is_refused_by_name(package, monkeypatch, tmp_path, rule, said):
    monkeypatch.setattr(importlib.import_module("heaters"), "water_heater", _breaking(rule))
    with pytest.raises(peerwatt.InputError, match=rf"agent\.flat\.custom\.0.*'water_heater'.*{said}"):
        peerwatt.run(peerwatt.build(HEATED), out=tmp_path / "result", simulate=True)
