import cvxpy as cp
import numpy as np
import pytest
from feeder_samples import awkward_feeder

from peerwatt.netmanager._conic import BranchFlow
from peerwatt.netmanager._powerflow import PowerFlow, nominal
from peerwatt.netmanager._sensitivity import Sensitivity


def phantom_kva(model):
    """[intervals]: power that the lines consume beyond what their flows explain."""
    excess = model.i2.value - (model.p.value**2 + model.q.value**2) / model._sending.value
    return model.branches.base_kva * np.maximum(excess, 0) @ np.abs(model.branches.impedance)


def solve(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.CLARABEL)
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("base_kva", [None, 500, 20_000])
def test_least_import_is_the_ac_power_flow(base_kva):
    feeder = awkward_feeder()
    p, q = nominal(feeder, [1, 0.3], [0, 2])
    model = BranchFlow(feeder, p, q, base_kva=base_kva)
    solve(cp.sum(model.root_p_kw), model.constraints)
    flow = PowerFlow(feeder).solve(p, q)
    assert model.voltage_pu() == pytest.approx(abs(flow.voltage), abs=1e-6)
    assert model.loss_kw.value == pytest.approx(flow.loss_kw, abs=0.01)
    assert phantom_kva(model).max() < 0.02
    shunts = abs(flow.voltage) ** 2 @ [bus.shunt_kw for bus in feeder.buses]
    assert model.root_p_kw.value == pytest.approx(flow.loss_kw + shunts - p.sum(axis=1), abs=0.01)


def test_marginal_costs_are_the_loss_factors():
    feeder = awkward_feeder()
    p, q = nominal(feeder)
    model = BranchFlow(feeder, p, q)
    solve(cp.sum(model.loss_kw), model.constraints)
    slopes = Sensitivity(feeder).at(PowerFlow(feeder).solve(p, q).voltage[0]).loss
    duals = [model.named[name].dual_value for name in ("active_balance", "reactive_balance")]
    assert np.concatenate(duals) / model.branches.base_kva == pytest.approx(-slopes, abs=1e-4)


@pytest.mark.parametrize(("v_min", "binds"), [(0.5, "current"), (1.0, "voltage")])
def test_the_most_load_stops_at_the_limit_in_ac(v_min, binds):
    feeder = awkward_feeder()
    p, q = nominal(feeder)
    share = cp.Variable()
    model = BranchFlow(feeder, share * p, share * q, v_min_pu=v_min)
    solve(-1000 * share + 0.1 * cp.sum(model.loss_kw), model.constraints)
    flow = PowerFlow(feeder).solve(share.value * p, share.value * q)
    reached = np.nanmax(flow.loading) if binds == "current" else abs(flow.voltage).min() / v_min
    assert reached == pytest.approx(1, abs=1e-4)


def test_a_free_root_rises_to_the_limit_to_cut_the_loss():
    feeder = awkward_feeder()
    model = BranchFlow(feeder, *nominal(feeder, 1, 0), v_min_pu=0.9, v_max_pu=1.1, free_root=True)
    solve(cp.sum(model.loss_kw), model.constraints)
    assert model.voltage_pu().max() == pytest.approx(1.1, abs=1e-4)
    assert model.voltage_pu()[0, feeder.index["hv"]] > 1.05


def test_paying_for_loss_makes_the_relaxation_inexact_and_it_shows():
    feeder = awkward_feeder()
    model = BranchFlow(feeder, *nominal(feeder), v_min_pu=0.9)
    solve(-cp.sum(model.root_p_kw), model.constraints)
    assert phantom_kva(model)[0] > 100


def test_a_meshed_feeder_is_refused():
    feeder = awkward_feeder(loops=1)
    with pytest.raises(ValueError, match="radial"):
        BranchFlow(feeder, *nominal(feeder))
