"""Every kind of device is at home in every scheme."""

import pickle
import subprocess
import sys

import pytest
from device_samples import SCHEMES, column_of, in_scheme
from model_samples import cleared

import peerwatt

each_scheme = pytest.mark.parametrize("scheme", SCHEMES)
WASHING = {"kw": 2, "max_kw": 3, "shift_cost": 0.05}


@each_scheme
def test_a_shiftable_load_moves_only_where_that_pays(scheme, tmp_path):
    """A kWh moved from the dear hour saves 0.3 or 0.28, and one moved from the last would save 0.02."""
    result = cleared(peerwatt.build(in_scheme(scheme, "shiftable_load", WASHING, [0.1, 0.4, 0.12])), tmp_path)
    assert column_of(result, "shiftable_load", "p_kw") == pytest.approx([-3, 0, -3], abs=0.01)
    assert "cannot be drawn" not in peerwatt.report(result).read_text()


@each_scheme
def test_a_kinds_rules_hold_in_every_scheme(scheme):
    with pytest.raises(peerwatt.InputError, match=r"owner.shiftable_load.0: .* does not hold in interval 1"):
        peerwatt.build(in_scheme(scheme, "shiftable_load", WASHING | {"kw": [1, 4]}, [0.1, 0.4]))


@each_scheme
def test_a_scenario_can_be_pickled_for_a_sweep(scheme):
    scenario = peerwatt.build(in_scheme(scheme, "shiftable_load", WASHING, [0.1, 0.4]))
    assert pickle.loads(pickle.dumps(scenario)) == scenario


def test_a_markets_shiftable_load_keeps_its_schedule_in_phase_balancing(tmp_path):
    market = cleared(
        peerwatt.build(in_scheme("p2p", "shiftable_load", WASHING, [0.1, 0.4])), tmp_path / "p2p"
    )
    phases = peerwatt.build({"scheme": "phase-balancing", "horizon": {"intervals": 2}, "unlisted": "abc"})
    result = cleared(phases, tmp_path / "phases", after=market)
    assert result.scenario.agent[0].shiftable_load[0].scheduled_kw == pytest.approx([-3, -1], abs=0.01)


def test_loading_a_scenario_does_not_import_cvxpy():
    code = "import sys, peerwatt; [*map(peerwatt.load, sys.argv[1:])]; sys.exit('cvxpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code, "ieee69", "microgrids33", "phases"]).returncode == 0
