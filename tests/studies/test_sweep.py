"""Sweeps on this machine. With a fee f, the two agents trade (0.2 − 2f) / 0.004 kW."""

import csv
import json
import shutil
import signal
import threading
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil
import pytest
from result_samples import AWKWARD_IDS, TWO_AGENTS, answer, contents, market, start

import peerwatt
from peerwatt._studies.grid import faults_of, parse_vary, points

FEE = "market.trade_fee"
FUSE = """
import os, pathlib, numpy, peerwatt

def fuse(settings, horizon):
    marks = pathlib.Path(settings["marks"], str(settings["blows"]))
    if len(marks.read_text() if marks.exists() else "") < settings["blows"]:
        with marks.open("a") as file:
            file.write("x")
        os._exit(9)
    print("a plug-in may print")
    return peerwatt.DeviceModel(p=-numpy.ones(horizon.intervals), q=numpy.zeros(horizon.intervals))
"""


def cost_on_paper(fee):
    return pytest.approx(-((0.2 - 2 * fee) ** 2) / 0.008, rel=2e-3)


def stored_rows(folder):
    with (folder / "sweep.csv").open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("text", "key", "values"),
    [
        ("a.b=0, 0.5,true,null,admm", "a.b", [0, 0.5, True, None, "admm"]),
        ('agent."x=y,z".kw=[1,2],{a=1,b=2},"c,d"', 'agent."x=y,z".kw', [[1, 2], {"a": 1, "b": 2}, "c,d"]),
        ("seed=0..2,7", "seed", [0, 1, 2, 7]),
        ("name=O'Neil,007", "name", ["O'Neil", "007"]),
        (
            "fault=none,crash:agent=7,round=3,loss:rate=0.1 delay:ms=2,none",
            "fault",
            ["none", "crash:agent=7,round=3", "loss:rate=0.1 delay:ms=2", "none"],
        ),
    ],
)
def test_values_are_split_only_between_them(text, key, values):
    assert parse_vary([text]) == {key: values}


def test_faults_and_numbers_come_as_python_has_them():
    both = ["loss:rate=0.1", "rogue:agent=the mill,mode=noise"]
    grid = points({"seed": np.arange(2), "fault": [None, both]})
    assert [(one["seed"], faults_of(one)) for one in grid] == [(0, []), (0, both), (1, []), (1, both)]


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("--vary market.trade_fe=0,1", 'Did you mean "trade_fee"'),
        ("--vary market.trade_fee", "is not KEY=A,B,C"),
        ("--vary market.trade_fee=0,,1", "empty value"),
        ("--vary seed=3..1", "empty value or range"),
        ("--vary seed=1.5", "whole numbers"),
        ("--vary seed=1 --vary seed=2", "given twice"),
        ("--vary seed=1..2000 --vary market.max_rounds=1..2000", "4,000,000 points"),
        ("--vary fault=los:rate=0.1", "los"),
        ("--vary seed=1 --jobs 0", "1 or more"),
        ("--vary seed=1 --days 0", "1 or more"),
        ("--vary seed=1 --scheduler=", "is empty"),
    ],
)
def test_a_sweep_that_is_wrong_as_a_whole_leaves_nothing(words, said, tmp_path, capfd):
    status, told = answer(capfd, "sweep", TWO_AGENTS, *words.split(), "--out", tmp_path / "out")
    assert status == 2 and said in told["error"]
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("sweep.csv", "mine", "something else"),
        ("sweep.json", "[1]", "not written by peerwatt"),
        ("sweep.json", '{"format_version": 2}', "Upgrade"),
    ],
)
def test_another_folder_is_left_alone(name, text, said, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(peerwatt.InputError, match=said):
        peerwatt.sweep(TWO_AGENTS, {"seed": [0]}, out=tmp_path, force=True)
    assert contents(tmp_path) == {Path(name): text.encode()}


def test_failed_points_are_recorded_and_a_larger_grid_runs_only_what_is_new(tmp_path, capfd):
    common = "sweep", TWO_AGENTS, "--vary", "market.max_rounds=2,500", "--jobs", 1, "--out", tmp_path
    status, told = answer(capfd, *common, "--vary", f"{FEE}=-1,0,0.05", "--verify")
    rows = stored_rows(tmp_path)
    assert (status, told["ok"]) == (1, False)
    assert [(row["market.max_rounds"], row[FEE], row["status"], row["verify.ok"]) for row in rows] == [
        ("2", "-1", "invalid", ""),
        ("2", "0", "not_converged", "false"),
        ("2", "0.05", "not_converged", "false"),
        ("500", "-1", "invalid", ""),
        ("500", "0", "converged", "true"),
        ("500", "0.05", "converged", "true"),
    ]
    assert "at least 0" in rows[0]["reason"] and rows[1]["total_cost"] == ""
    assert [float(row["total_cost"]) for row in rows[4:]] == [cost_on_paper(0), cost_on_paper(0.05)]

    damaged, *_ = (path for path in tmp_path.glob("points/*") if "not_converged" in path.read_text())
    damaged.write_text("{")
    status, again = answer(capfd, *common, "--vary", f"{FEE}=0.05,0.02,0")
    assert (again["points"], again["resumed"]) == (6, 3)
    assert again["rows"][3] == told["rows"][5]
    assert again["rows"][4]["total_cost"] == cost_on_paper(0.02)


@pytest.mark.slow
def test_a_point_is_the_run_that_its_keys_describe_on_any_executor(tmp_path):
    scenario, vary = peerwatt.load(TWO_AGENTS), {FEE: [0.01], "fault": ["loss:rate=0.3"], "seed": [1, 2]}
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        study = peerwatt.sweep(scenario, vary, out=tmp_path / "sweep", executor=executor, keep=True)
    first, row = study.rows()
    alone = peerwatt.run(
        peerwatt.load(TWO_AGENTS, {FEE: 0.01}),
        out=tmp_path / "run",
        simulate=True,
        seed=2,
        faults=vary["fault"],
    )
    assert row["total_cost"] == alone.summary["total_cost"] == cost_on_paper(0.01)
    assert row["injected.loss"] == alone.summary["injected"]["loss"] != first["injected.loss"]
    kept = peerwatt.open_result(study.folder / row["folder"])
    assert kept.rows("trades") == alone.rows("trades") and peerwatt.verify(kept).ok


@pytest.mark.slow
def test_a_function_makes_each_point_and_names_stay_text(tmp_path):
    def scenario(seller, seed, day):
        if seller == "nobody":
            raise KeyError(seller)
        data = market([seller, "home"])
        data["agent"][1]["load"] = [{"kw": seed + day}]
        return peerwatt.build(data)

    formula = AWKWARD_IDS[1]
    study = peerwatt.sweep(
        scenario, {"seller": ["nobody", formula], "seed": [3]}, out=tmp_path, days=2, simulate=False
    )
    failed, cleared = study.rows()
    assert (failed["status"], failed["reason"]) == ("error", "KeyError: 'nobody'")
    assert cleared["traded_kwh"] == pytest.approx(3 * 3 + 3 * 4, rel=5e-3)
    assert (cleared["seller"], stored_rows(tmp_path)[1]["seller"]) == (formula, f"'{formula}")


@pytest.mark.slow
def test_a_point_that_kills_its_process_costs_no_other(tmp_path, monkeypatch):
    (info := tmp_path / "site/fuse-1.0.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: fuse\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[peerwatt.devices]\nfuse = fuses:fuse\n")
    (info.parent / "fuses.py").write_text(FUSE)
    monkeypatch.syspath_prepend(info.parent)
    data = market(["seller", "home"])
    data["agent"][1]["custom"] = [{"kind": "fuse", "marks": str(tmp_path), "blows": 0}]

    def swept():
        vary = {"agent.home.custom.0.blows": [2, 1, 0]}
        return peerwatt.sweep(peerwatt.build(data), vary, out=tmp_path / "out", jobs=2).rows()

    rows = swept()
    assert [row["status"] for row in rows] == ["error", "converged", "converged"]
    assert "died 2 times, with status 9" in rows[0]["reason"]
    assert [row["status"] for row in swept()] == ["converged"] * 3


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_sweep_that_is_stopped_leaves_no_process_and_goes_on_later(stop, tmp_path, capfd):
    words = "sweep", TWO_AGENTS, "--vary", "seed=0..11", "--jobs", 1, "--out", tmp_path
    with start(*words) as process:
        next(line for line in process.stderr if "points done" in line)
        runners = psutil.Process(process.pid).children()
        process.send_signal(stop)
        process.stderr.read()  # It ends once the runners have gone too.
    assert runners and process.returncode != 0
    assert stored_rows(tmp_path)[-1]["status"] == "pending"
    assert not json.loads((tmp_path / "sweep.json").read_text())["ok"]
    status, told = answer(capfd, *words)
    assert (status, told["statuses"]) == (0, {"converged": 12}) and 0 < told["resumed"] < 12


@pytest.mark.slow
def test_a_device_from_a_notebook_is_swept_and_compared_and_an_edit_is_noticed(tmp_path):
    """The heater's kWh come from the roof's surplus, which saves 0.3 − 0.1 on each."""

    def swept(times):
        def heater(settings, horizon):
            return peerwatt.DeviceModel(p=-times * settings["kw"] * np.ones(1), q=np.zeros(1))

        vary, plugins = {"agent.home.custom.0.kw": [1, 2]}, {"heater": heater}
        study = peerwatt.sweep(street, vary, out=tmp_path / "out", keep=True, verify=True, plugins=plugins)
        assert all(row["verify.ok"] for row in study.rows())
        kept = study.folder / study.rows()[1]["folder"]
        pool = peerwatt.baselines(kept, out=tmp_path / "compared", plugins=plugins).rows()[2]
        return [row["saving"] for row in (*study.rows(), pool)]

    agents = [{"id": "roof", "pv": [{"kw": 9}]}, {"id": "home", "custom": [{"kind": "heater", "kw": 0}]}]
    street = peerwatt.build(market(["a", "b"]) | {"horizon": {"intervals": 1}, "agent": agents})
    assert swept(1) == pytest.approx([0.2, 0.4, 0.4], rel=5e-3)
    assert swept(2) == pytest.approx([0.4, 0.8, 0.8], rel=5e-3)
    with pytest.raises(peerwatt.InputError, match="cannot be copied"):
        peerwatt.sweep(street, {"seed": [0]}, plugins={"heater": threading.Lock()})


@pytest.mark.slow
def test_a_stored_sweep_is_taken_up(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored/sweep/v1", tmp_path / "sweep")
    before, points_before = stored_rows(folder), contents(folder / "points")
    again = peerwatt.sweep(TWO_AGENTS, {FEE: [0, 0.05]}, out=folder).rows()
    assert [float(row["total_cost"]) for row in before] == [cost_on_paper(row[FEE]) for row in again]
    assert before[0].keys() <= again[0].keys()
    assert points_before.items() <= contents(folder / "points").items()
