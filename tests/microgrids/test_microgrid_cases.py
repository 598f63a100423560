"""The built-in cases, on a short horizon."""

import itertools
import sys
import threading
import traceback

import pytest
from microgrid_samples import column, run, verified

from peerwatt.agents._microgrids.brief import briefs
from peerwatt.agents._microgrids.model import PartyModel
from peerwatt.agents._microgrids.planner import Planner
from peerwatt.scenario._load import load_scenario


def short(case, day, hour, intervals):
    return load_scenario(
        case, [f"horizon.start={day}T{hour:02}:00:00+02:00", f"horizon.intervals={intervals}"]
    )


@pytest.mark.slow
def test_microgrids33_in_real_processes(tmp_path):
    result = run(short("microgrids33", "2016-08-30", 5, 6), tmp_path, simulate=False)
    assert len({participant["pid"] for participant in result.summary["participants"]}) == 3
    assert result.summary["rounds"] <= 75
    assert result.summary["monte_carlo"]["draws"] == 1000
    figures = verified(result)
    assert figures["mismatch_pu"] < 1e-3
    assert figures["gap"] <= 3e-4


@pytest.mark.slow
def test_in_microgrids69_units_start_and_stop_and_keep_their_up_times(tmp_path):
    case = short("microgrids69", "2016-08-29", 15, 6)
    result = run(case, tmp_path)
    assert verified(result)["gap"] <= 5e-3
    stops = 0
    for name, party in case.parties.items():
        for number, unit in enumerate(party.generator):
            states = column(result, "devices.csv", "on", agent=name, device=f"generator_{number}")
            runs = [(state, len(list(group))) for state, group in itertools.groupby(states)]
            started = [length for state, length in runs[unit.initially_on : -1] if state]
            assert all(length >= unit.min_up_hours for length in started)
            stops += len(started)
    assert stops


@pytest.mark.parametrize("call", ["DefaultSolver(", "highs.run()"])
def test_the_solvers_let_the_runtime_answer_its_peers_meanwhile(call):
    """With no forced switches, the watcher runs only while the solver has let go of the GIL."""
    planner = Planner([PartyModel(briefs(short("microgrids33", "2016-08-30", 5, 3))["operator"])])
    seen, done, main = set(), threading.Event(), threading.get_ident()

    def watch():
        while not done.wait(1e-4):
            frames = traceback.extract_stack(sys._current_frames()[main], limit=2)
            seen.update(frame.line for frame in frames)

    interval, watcher = sys.getswitchinterval(), threading.Thread(target=watch)
    sys.setswitchinterval(1000)
    watcher.start()
    try:
        for _ in range(200):
            planner.commit()
            if any(call in line for line in seen.copy()):
                break
    finally:
        done.set()
        sys.setswitchinterval(interval)
        watcher.join()
    assert any(call in line for line in seen)
