"""A user's own package, made of the very files that docs/plugins.md shows."""

import html
import importlib
import sys
import tomllib
from dataclasses import replace

import cvxpy as cp
import detection_samples as samples
import numpy as np
import pytest
from device_samples import SCHEMES, column_of, in_scheme
from doc_pages import ROOT, blocks
from model_samples import cleared
from result_samples import market

import peerwatt
from peerwatt.plugins import Decision, Detector, PenaltyRule


@pytest.fixture
def package(tmp_path, monkeypatch):
    """Laid out as pip would install it."""
    site = tmp_path / "site"
    (site / "mine-1.0.dist-info").mkdir(parents=True)
    for block in blocks(ROOT / "docs" / "plugins.md"):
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


NOISE = "rogue:agent=mill,mode=noise,round=5,target=shop"
ALONE = {"detection.rule": "none", "detection.detector": [{"kind": "stubborn"}]}
RULE = {"market.penalty_rule": {"kind": "balancing", "factor": 2}}


@pytest.mark.slow
def test_the_manuals_rule_and_detector_run_as_a_package_in_real_processes(package, tmp_path):
    for name in ("balancing", "stubborn"):
        assert len((tmp_path / f"site/{name}.py").read_text().splitlines()) < 40
    result = cleared(samples.market(), tmp_path / "real", simulate=False, set=RULE | ALONE, faults=[NOISE])
    assert samples.decided(result) == [("cut", "stubborn", "mill", "shop")]
    assert (result.summary["cut_links"], result.summary["expelled"]) == ([["mill", "shop"]], [])
    for settings, same in ((RULE, True), ({"market.algorithm": "admm"}, False)):
        again = cleared(samples.market(), tmp_path / str(same), set=settings | ALONE, faults=[NOISE])
        assert (again.rows("trades") == result.rows("trades")) == same


@pytest.mark.slow
@pytest.mark.parametrize(("feeder", "no_supervisor"), [(False, True), (True, False), (True, True)])
def test_they_serve_every_judge_and_accuse_no_honest_agent(package, feeder, no_supervisor, tmp_path):
    scenario, options = samples.market(feeder=feeder), {"no_supervisor": no_supervisor}
    honest = cleared(scenario, tmp_path / "a", set=RULE | ALONE | {"detection.rule": "evidence"}, **options)
    assert not honest.summary["decisions"]
    attacked = cleared(scenario, tmp_path / "b", set=RULE | ALONE, faults=[NOISE], **options)
    assert attacked.summary["cut_links"] == [["mill", "shop"]]


def passed(plugin, folder, key="market.penalty_rule", options=None, **more):
    choice = {"kind": "own", **(options or {})}
    settings = {key: choice if key.startswith("market") else [choice]}
    more = {"simulate": True, **more}
    return peerwatt.run(samples.market(), out=folder, set=settings, plugins={"own": plugin}, **more)


def test_a_detector_cannot_expel(tmp_path):
    class Zealot(Detector):
        def __init__(self, suspect):
            self.suspect = suspect

        def inspect(self, reports):
            alarm = reports.alarm(self.suspect, reason="<b>odd</b>", slope=reports.figure("slope")[:1])
            return [replace(alarm, action="expel", test="monotony")]

    result = passed(Zealot("mill"), tmp_path, "detection.detector")
    assert samples.cleared(result) and set(samples.decided(result)) == {("alarm", "own", "mill")}
    assert "<b>odd" not in peerwatt.report(result).read_text()


@pytest.mark.parametrize(
    ("found", "said"), [("mill", "no alarm and no cut"), (Decision("cut", ("a", "b"), "", "", {}), "named")]
)
def test_a_detector_that_fails_fails_the_run(found, said, tmp_path):
    broken = type("Broken", (Detector,), {"inspect": lambda self, reports: [found]})
    result = passed(broken, tmp_path, "detection.detector")
    assert result.status != "converged" and said in result.summary["reason"]


def rule(update, **more):
    return type("Own", (PenaltyRule,), {"update": lambda self, links: update(links), **more})


@pytest.mark.parametrize(
    ("plugin", "options", "said"),
    [
        (rule(lambda links: 1 + np.abs(links.trade).max()), {}, "beside other links"),
        (rule(lambda links: 1 + np.random.default_rng().random()), {}, "from one time to the next"),
        (rule(lambda links: -links.penalty), {}, "not a finite number above 0"),
        (rule(lambda links: np.ones(7)), {}, "raised ValueError"),
        (rule(lambda links: 1.0, relaxation=2), {}, "between 0 and 2"),
        (rule(lambda links: 1.0, defaults={"step": 1}), {"stpe": 2}, "no option 'stpe'.*step"),
        (rule(lambda links: 1.0, defaults={"step": 1}), {"step": "two"}, "must be a number"),
        (Detector, {}, "no subclass"),
    ],
)
def test_a_rule_that_cannot_serve_is_refused_before_the_run(plugin, options, said, tmp_path):
    with pytest.raises(peerwatt.InputError, match=f"(?s)market.penalty_rule.*{said}"):
        passed(plugin, tmp_path, options=options)


def test_a_rule_that_looks_at_the_trades_sign_gives_both_ends_the_same_penalty(tmp_path):
    one_sided = rule(lambda links: np.where(links.trade > 0, 0.01, 0.011))
    result = passed(one_sided, tmp_path)
    assert samples.cleared(result) and not result.summary["decisions"]


def test_objects_do_not_reach_real_processes(tmp_path):
    with pytest.raises(peerwatt.InputError, match="simulate=True"):
        passed(PenaltyRule, tmp_path, simulate=False)


def fixed_draw(settings, horizon):
    kw, most = cp.Variable(horizon.intervals), np.array(settings["kw"])
    return peerwatt.DeviceModel(
        p=-kw, q=0 * most, constraints=[kw == most], decisions={"kw": kw}, idle={"kw": most}
    )


@pytest.mark.parametrize(("kw", "drawn"), [({"series": "use"}, [3, 4, 5]), ([7, 8], [7, 8, 7])])
def test_a_passed_device_takes_series_over_the_look_ahead(kw, drawn, tmp_path):
    (tmp_path / "use.csv").write_text("use\n3\n4\n5\n")
    agents = [{"id": "roof", "pv": [{"kw": 9}]}, {"id": "flat", "custom": [{"kind": "own", "kw": kw}]}]
    data = {"horizon": {"intervals": 3, "fixed_intervals": 2}, "series": {"file": "use.csv"}, "agent": agents}
    scenario = peerwatt.build(data | {"grid": {"buy_price": 0.3, "sell_price": 0.1}}, tmp_path)
    plugins = {"own": fixed_draw}
    result = cleared(scenario, tmp_path / "out", plugins=plugins)
    assert [row["kw"] for row in result.rows("trades")] == pytest.approx(drawn, abs=0.02)
    assert peerwatt.verify(result.folder, plugins=plugins).ok and peerwatt.report(result.folder).exists()


def test_a_passed_rogue_meets_the_bound_on_absurd_offers_beside_a_passed_device(tmp_path):
    class Boaster(peerwatt.Rogue):
        def injection(self, turn, injection):
            return injection + 1e7

    data = samples.market(feeder=True).model_dump(exclude_none=True)
    data["agent"][0].update(load=[], custom=[{"kind": "own", "kw": [30, 45]}])
    plugins, faults = {"own": fixed_draw, "boast": Boaster}, ["rogue:agent=mill,mode=boast,round=3"]
    result = cleared(peerwatt.build(data), tmp_path, plugins=plugins, faults=faults)
    assert ("expel", "absurd", "mill") in samples.decided(result)
