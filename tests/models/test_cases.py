"""The built-in cases of the market's models. The largest are left to benchmarks/ for whole runs."""

import numpy as np
import pytest
from model_samples import cleared

import peerwatt
from peerwatt.netmanager._powerflow import PowerFlow
from peerwatt.verification._market.reference import CentralMarket

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("manager", "most"), [(False, 27), (True, 133)])
def test_ullah15_takes_no_more_rounds_than_the_paper(tmp_path, manager, most):
    result = cleared(peerwatt.load("ullah15", {"feeder.manager": manager}), tmp_path, simulate=False)
    assert result.summary["rounds"] <= most
    assert result.summary["network"]["within_limits"] == manager
    assert result.summary["decisions"] == []


@pytest.mark.parametrize("model", ["conic", "dual_ascent"])
def test_the_other_managers_run_in_real_processes(tmp_path, model):
    scenario = peerwatt.load("ullah15", {"feeder.model": model, "feeder.loss_price": 10})
    assert cleared(scenario, tmp_path, simulate=False).summary["rounds"] <= 133


@pytest.mark.parametrize("case", ["ullah33", "ullah69", "meshed33"])
def test_a_larger_case_clears(tmp_path, case):
    summary = cleared(case, tmp_path).summary
    assert summary["rounds"] < 300 and summary["decisions"] == []


@pytest.mark.parametrize("case", ["ullah33", "ullah69", "ullah85", "ullah141", "meshed33", "ieee69"])
def test_the_limits_bind(case):
    scenario = peerwatt.load(case, {"feeder.manager": False})
    network = scenario.feeder.network
    free = CentralMarket(scenario).solve().injections
    injections = np.zeros((2, scenario.horizon.intervals, len(network.buses)))
    for agent in scenario.agent:
        injections[:, :, network.index[agent.bus]] += free[agent.id].T
    assert np.abs(np.abs(PowerFlow(network).solve(*injections).voltage) - 1).max() > 0.055
