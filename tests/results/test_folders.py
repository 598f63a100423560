"""What `run` leaves behind, and what `verify` makes of it."""

import json
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from result_samples import CONGESTED, TWO_AGENTS, answer, contents, start

import peerwatt
from peerwatt import InputError, Problem
from peerwatt._cli import main
from peerwatt.outcome._folder import claim, new_folder


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return peerwatt.run(TWO_AGENTS, out=tmp_path_factory.mktemp("original"), simulate=True).folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "result")


def edit_summary(folder, **changes):
    path = folder / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_a_run_prints_its_summary_and_the_folder_stands_alone(capfd, tmp_path):
    case = shutil.copytree(CONGESTED, tmp_path / "case")
    words = ("--simulate", "--seed", 3, "--fault", "loss:rate=0.2", "--report")
    status, summary = answer(capfd, "run", case, "--out", tmp_path / "a", *words)
    assert (status, summary["status"], summary["seed"]) == (0, "converged", 3)
    assert summary == json.loads((tmp_path / "a/summary.json").read_text())
    assert summary["faults"] == ["loss:rate=0.2"]
    assert summary["messages"]["dropped"] == summary["injected"]["loss"] > 0
    assert summary["messages"]["sent"] == sum(one["messages"]["sent"] for one in summary["participants"])
    written = {path.name for path in (tmp_path / "a").iterdir()}
    assert written == {*summary["files"], "summary.json", "report.html", "scenario", "participants"}
    shutil.rmtree(case)
    (tmp_path / "a").rename(tmp_path / "moved")
    status, verdict = answer(capfd, "verify", tmp_path / "moved")
    assert (status, verdict["ok"], verdict["failures"]) == (0, True, [])


def test_the_switches_take_their_participants_out(capfd, tmp_path):
    words = ("--simulate", "--no-network", "--no-supervisor")
    for name, case in {"feeder": CONGESTED, "none": TWO_AGENTS}.items():
        status, summary = answer(capfd, "run", case, "--out", tmp_path / name, *words)
        assert status == 0
        assert {one["role"] for one in summary["participants"]} == {"agent"}


def test_a_run_that_does_not_converge_says_so_and_fails_verification(capfd, tmp_path):
    assert (
        main(["run", TWO_AGENTS, "--simulate", "--out", str(tmp_path), "--set", "market.max_rounds=2"]) == 1
    )
    assert "NOT CONVERGED" in capfd.readouterr().out
    status, verdict = answer(capfd, "verify", tmp_path)
    assert (status, verdict["ok"]) == (1, False)
    assert "not_converged" in verdict["failures"][0]


def test_an_earlier_result_is_kept_unless_forced(folder):
    before = contents(folder)
    with pytest.raises(InputError, match="--force"):
        peerwatt.run(TWO_AGENTS, out=folder, simulate=True)
    with pytest.raises(InputError, match="nobody"):
        peerwatt.run(TWO_AGENTS, out=folder, simulate=True, force=True, faults=["crash:agent=nobody,round=1"])
    assert contents(folder) == before


def test_input_that_turns_out_bad_late_puts_the_earlier_result_back(folder):
    before = contents(folder)
    with pytest.raises(InputError, match="too large"), claim(folder, {}, force=True):
        assert not (folder / "summary.json").exists()
        raise InputError(Problem("", "", "too large for this machine"))
    assert contents(folder) == before


def test_force_replaces_the_result_s_own_files_only(folder, tmp_path):
    (folder / "notes.txt").write_text("mine")
    (tmp_path / "outside.txt").write_text("mine")
    (folder / "old.csv").write_text("a\n")
    peerwatt.report(folder)
    edit_summary(folder, files=["old.csv", "../outside.txt"])
    result = peerwatt.run(folder / "scenario", out=folder, simulate=True, force=True, seed=5)
    assert result.summary["seed"] == 5
    assert (folder / "notes.txt").read_text() == (tmp_path / "outside.txt").read_text() == "mine"
    assert not any((folder / name).exists() for name in ("old.csv", "report.html", ".replaced"))
    assert sum(event["event"] == "started" for event in result.events()) == len(
        result.summary["participants"]
    )


def test_force_refuses_what_is_not_a_result(tmp_path):
    (tmp_path / "summary.json").write_text('{"of": "something else"}')
    with pytest.raises(InputError, match="not a result"):
        peerwatt.run(TWO_AGENTS, out=tmp_path, simulate=True, force=True)
    with pytest.raises(InputError, match="cannot hold a result"):
        peerwatt.run(TWO_AGENTS, out=tmp_path / "summary.json", simulate=True, force=True)
    assert [path.name for path in tmp_path.iterdir()] == ["summary.json"]


def test_a_folder_in_use_is_neither_taken_nor_read(tmp_path):
    with claim(tmp_path, {}):
        with pytest.raises(InputError, match="another run"):
            peerwatt.run(TWO_AGENTS, out=tmp_path, simulate=True, force=True)
        with pytest.raises(InputError, match="under way"):
            peerwatt.open_result(tmp_path)


def test_default_folders_never_collide_or_leave_their_parent(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        folders = list(pool.map(lambda _: new_folder("../../a b", tmp_path), range(24)))
    assert len(set(folders)) == 24
    assert set(folders) == set(tmp_path.iterdir())


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL], ids=lambda ending: ending.name)
@pytest.mark.slow
def test_a_stopped_run_leaves_a_folder_that_says_so(ending, tmp_path):
    stuck = "partition:agents=buyer,round=3,seconds=600"
    with start("run", TWO_AGENTS, "--out", tmp_path, "--fault", stuck, "--json") as run:
        try:
            assert any("partition" in line for line in run.stderr)
            run.send_signal(ending)
            out, err = run.communicate(timeout=60)
        finally:
            run.kill()
    if ending == signal.SIGINT:
        assert (run.returncode, json.loads(out)["status"]) == (1, "interrupted")
        assert "Traceback" not in err
    result = peerwatt.open_result(tmp_path)
    assert result.status == "interrupted"
    assert any(event["event"] == "round" for event in result.events())
    assert not peerwatt.verify(result).ok
    assert "<strong>Interrupted" in peerwatt.report(result).read_text()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 2}, "Upgrade peerwatt"),
        ({"format_version": None}, "not the summary"),
        ({"status": "fine"}, "'fine' is not a status"),
        ({"participants": 3}, "participants: is missing or of the wrong type"),
    ],
)
def test_a_newer_or_damaged_summary_is_refused(folder, changes, message):
    edit_summary(folder, **changes)
    with pytest.raises(InputError, match=message):
        peerwatt.open_result(folder)


@pytest.mark.parametrize("name", ["summary.json", "schedule.csv", "scenario/scenario.toml"])
@pytest.mark.parametrize("damage", ["missing", "garbled"])
def test_verify_names_a_damaged_file(folder, name, damage, capfd):
    (folder / name).unlink()
    if damage == "garbled":
        (folder / name).write_text('"{a,\n')
    status, printed = answer(capfd, "verify", folder)
    assert status == 2
    assert name in printed["error"]


def test_a_word_for_a_number_fails_verification(folder):
    header, row = (folder / "trades.csv").read_text().splitlines()
    (folder / "trades.csv").write_text(f"{header}\n{row.rpartition(',')[0]},cheap\n")
    assert not peerwatt.verify(folder).ok
