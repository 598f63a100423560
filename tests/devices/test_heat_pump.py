"""The heat pump, against answers worked out on paper."""

import numpy as np
import pytest
from device_samples import SCHEMES, column_of, in_scheme
from model_samples import cleared

import peerwatt
from peerwatt.devices._heat_pump import HeatPump
from peerwatt.devices._model import set_idle, value_of

PUMP = {"heat_kw": 6, "cop": [3, 2], "max_kw": 5, "capacity_kwh": 4, "loss_per_hour": 0.25, "soc_start": 0}


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("later_price", "kw"), [(0.3, [10 / 3, 1.5]), (0.08, [2, 3])])
def test_it_preheats_only_where_that_pays(scheme, later_price, kw, tmp_path):
    """A kWh of heat for the second hour costs 0.1 / 3 / 0.75 = 0.044 by the store, or else 0.15 or 0.04."""
    result = cleared(peerwatt.build(in_scheme(scheme, "heat_pump", PUMP, [0.1, later_price])), tmp_path)
    assert column_of(result, "heat_pump", "demand_kw") == pytest.approx(kw, abs=0.01)
    assert "cannot be drawn" not in peerwatt.report(result).read_text()


def test_losses_follow_the_length_of_an_interval():
    """A quarter is left after an hour, so half is lost in half an hour: 2 kWh, which take 2 kW."""
    pump = HeatPump(heat_kw=0, cop=2, max_kw=9, capacity_kwh=8, loss_per_hour=0.75, kvar_per_kw=0.5)
    kw, kvar = pump.idle_injection(peerwatt.Horizon(intervals=2, minutes=30))
    assert [*kw, *kvar] == pytest.approx([-2, -2, -1, -1])


def test_left_alone_it_preheats_for_a_peak_and_keeps_its_limits():
    pump = HeatPump(heat_kw=(2, 2, 12, 0), cop=2, max_kw=3, capacity_kwh=8, soc_start=0.25)
    model = pump.build(peerwatt.Horizon(intervals=4))
    set_idle(model)
    assert value_of(model.p) == pytest.approx([-1, -3, -3, -1])
    assert max(np.max(limit.violation()) for limit in model.constraints) < 1e-9


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"heat_kw": [6, 14]}, "heat_kw: cannot be met from interval 1 on"),
        ({"heat_kw": [16, 0]}, "heat_kw: cannot be met from interval 0 on"),
        ({"cop": [3, 0]}, "cop: must be above 0"),
        ({"max_kw": -1}, "max_kw: is negative"),
    ],
)
def test_a_pump_that_cannot_work_is_bad_input(change, complaint):
    with pytest.raises(peerwatt.InputError, match=complaint):
        peerwatt.build(in_scheme("p2p", "heat_pump", PUMP | change, [0.1, 0.3]))


def test_a_row_of_an_agent_table_can_have_one(tmp_path):
    (tmp_path / "homes.csv").write_text(
        "id,heat_pump_heat_kw,heat_pump_cop,heat_pump_max_kw\na,6,3,4\nb,6,3,0\n"
    )
    scenario = peerwatt.build({"horizon": {"intervals": 1}, "agent_table": {"file": "homes.csv"}}, tmp_path)
    assert [len(agent.heat_pump) for agent in scenario.agent] == [1, 0]
