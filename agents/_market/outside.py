"""What an agent is taken to do once it is absent or expelled."""

from dataclasses import replace

import numpy as np

from peerwatt.agents._market.brief import Dispatch
from peerwatt.coordinator._market.stopping import market_terms
from peerwatt.devices._model import DeviceRecord
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.schema import Agent, MarketScenario


def outside_plan(agent: Agent, scenario: MarketScenario) -> Dispatch:
    """With a retailer it follows its idle schedule. With none it balances itself, shedding load if it may.

    If it cannot, it is left idle, and the market has a hole. It also steers where its own limits need it.
    """
    if not scenario.sees_devices:
        injection = agent.idle_injection(scenario.horizon)
        return at_the_meter(injection, -injection[:, 0] * bool(scenario.grid and not agent.trader))
    # These import cvxpy, which most runs are provisioned and put together without.
    from peerwatt.agents._market.local import local_problem
    from peerwatt.agents._market.owner import idle_plan

    horizon, plan = scenario.horizon, None
    if _on_its_own(agent, scenario):
        local = local_problem(agent, scenario.grid, horizon, replace(market_terms(scenario), reactive=False))
        plan = local.alone(np.zeros((horizon.intervals, 2)))
    return plan or idle_plan(agent, horizon, retailer=bool(scenario.grid))


def at_the_meter(injection: Floats, grid_kw: Floats, cost: float = 0.0) -> Dispatch:
    """The plan of an agent whose devices are not known. `injection` is [intervals, 2]."""
    columns = dict(zip(("p_kw", "q_kvar"), injection.T.tolist(), strict=True))
    return Dispatch(devices={"meter_0": DeviceRecord(cost=cost, columns=columns)}, grid_kw=grid_kw.tolist())


def outside_injection(agent: Agent, scenario: MarketScenario) -> Floats:
    """[intervals, 2]: that plan's kW and kvar."""
    if not scenario.sees_devices or not _on_its_own(agent, scenario):
        return agent.idle_injection(scenario.horizon)
    devices = outside_plan(agent, scenario).devices.values()
    return np.asarray(np.sum([[one.columns["p_kw"], one.columns["q_kvar"]] for one in devices], axis=0).T)


def _on_its_own(agent: Agent, scenario: MarketScenario) -> bool:
    if agent.inverter_kw is not None:
        idle = {name: np.array(one.idle_injection(scenario.horizon)[0]) for name, _, one in agent.devices()}
        if (np.abs(agent.inverted_kw(idle)) > agent.inverter_kw).any():
            return True
    if scenario.grid and agent.max_import_kw is None and agent.max_export_kw is None:
        return False
    kw = agent.idle_injection(scenario.horizon)[:, 0]
    low, high = agent.meter_limits(len(kw)) if scenario.grid else (0, 0)
    return bool(((kw < low) | (kw > high)).any())
