"""The script that researchers write: ADMM in one process, with a fixed ρ and every trade a cvxpy variable.

    python benchmarks/script_admm.py CASE CENTRAL_COST --penalty RHO
    python benchmarks/script_admm.py CASE CENTRAL_COST --screen RHO [RHO ...]

It is given every advantage. Each agent's problem is parametrised, compiled once and warm-started. It has
our over-relaxation and our network manager. It is told the optimum, and stops as soon as it is within
0.1 % and 0.1 kW. `--screen` finds the best ρ quickly, by the reduced problem, whose iterates are the same.
"""

import argparse
import json
import time
from types import SimpleNamespace

import cvxpy as cp
import numpy as np

from peerwatt.agents._market.local import DeviceProblem
from peerwatt.agents._market.owner import owner_model
from peerwatt.coordinator._market.stopping import market_terms
from peerwatt.deploy._plan import cast
from peerwatt.devices._model import value_of
from peerwatt.netmanager._market.brief import ManagerBrief
from peerwatt.netmanager._market.program import pricing
from peerwatt.protocol._market.trading import NetworkAnswer
from peerwatt.scenario._load import load_scenario
from peerwatt.scenario._market.partners import link_costs
from peerwatt.scenario._market.schema import MANAGER_ID

RELAXATION = 1.5


class EveryTrade:
    def __init__(self, agent, scenario, terms, partners, rho):
        self.owner = owner = owner_model(agent, scenario.grid, scenario.horizon, reactive=terms.reactive)
        self.offers, self.pull = (
            cp.Variable((partners, terms.intervals)),
            cp.Parameter((partners, terms.intervals)),
        )
        self.injection = cp.Variable((terms.intervals, 2))
        self.slope, self.curve = (
            cp.Parameter(self.injection.shape),
            cp.Parameter(self.injection.shape, nonneg=True),
        )
        links = rho / 2 * cp.sum_squares(self.offers) - cp.sum(cp.multiply(self.pull, self.offers))
        network = cp.sum(cp.multiply(self.slope, self.injection) + cp.multiply(self.curve, self.injection**2))
        ties = [self.injection[:, 0] == owner.p, self.injection[:, 1] == owner.q]
        constraints = [*owner.constraints, cp.sum(self.offers, axis=0) == owner.sale, *ties]
        self.problem = cp.Problem(
            cp.Minimize(owner.cost + scenario.horizon.hours * (links + network)), constraints
        )
        assert self.problem.is_dpp()

    def solve(self, pull, network):
        self.pull.value = pull
        self.slope.value, self.curve.value = (
            network.price - network.penalty * network.target,
            network.penalty / 2,
        )
        self.problem.solve(cp.OSQP, warm_start=True)
        assert self.problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE), self.problem.status
        return self.offers.value, self.injection.value

    def device_cost(self):
        return sum(float(value_of(device.cost)) for device in self.owner.devices.values())


class Reduced:
    def __init__(self, agent, scenario, terms, partners, rho):
        self.problem = DeviceProblem(agent, scenario.grid, scenario.horizon, terms, agent.size_kw())
        self.rho, self.softness = rho, np.full(terms.intervals, partners / rho)

    def solve(self, pull, network):
        links = SimpleNamespace(
            partners=True, pull=lambda: pull.sum(0) / self.rho, softness=lambda: self.softness
        )
        self.plan = self.problem.solve(links, network, 1e-6)
        return (pull - self.plan.marginal) / self.rho, self.plan.injection

    def device_cost(self):
        return sum(device.cost for device in self.plan.describe().devices.values())


def clear(scenario, optimum, rho, local, most_rounds):
    """Needs a retailer, a manager and a full mesh. Arrays are [agent, partner, interval]."""
    started, terms, count = time.monotonic(), market_terms(scenario), len(scenario.agent)
    position = {agent.id: number for number, agent in enumerate(scenario.agent)}
    fee, others = np.zeros((count, count, 1)), ~np.eye(count, dtype=bool)
    for link in link_costs(scenario):
        one, other = (position[end] for end in link.ends)
        fee[one, other] = fee[other, one] = link.total
    agents = [local(agent, scenario, terms, count - 1, rho) for agent in scenario.agent]
    manager = pricing(ManagerBrief.model_validate(next(p for p in cast(scenario) if p.id == MANAGER_ID).data))
    trade, offers = np.zeros((2, count, count, terms.intervals))
    price, injections = trade + terms.start_price, np.zeros((count, terms.intervals, 2))
    found = {"penalty": rho, "status": "not_converged"}
    for round in range(1, most_rounds + 1):
        for n, agent in enumerate(agents):
            network = NetworkAnswer(manager.price[n], manager.penalty[n], manager.target[n])
            offers[n, others[n]], injections[n] = agent.solve((price + rho * trade)[n, others[n]], network)
        manager.step(injections.copy(), np.ones(count, dtype=bool))
        wish = trade + RELAXATION * (offers - trade) - price / rho
        middle = (wish - wish.transpose(1, 0, 2)) / 2
        trade = np.sign(middle) * np.maximum(np.abs(middle) - fee / (2 * rho), 0)
        price = rho * (trade - wish)
        imbalance = float(np.abs((offers - trade).sum(axis=1)).max())
        found |= {"rounds": round, "max_imbalance_kw": imbalance}
        if imbalance > (0.1 if "rounds_to_1_kw" in found else 1):
            continue
        found["gap"] = gap(scenario, optimum, agents, injections, trade, price, fee)
        if found["gap"] <= 1e-3:
            found = {"rounds_to_1_kw": round, "loop_s_to_1_kw": time.monotonic() - started} | found
            if imbalance <= 0.1:
                return found | {"status": "converged"}
    return found


def gap(scenario, optimum, agents, injections, trade, price, fee):
    bought, grid, hours = trade.sum(axis=1) - injections[:, :, 0], scenario.grid, scenario.horizon.hours
    retail = np.where(bought > 0, grid.buy_price, grid.sell_price) * bought
    cost = sum(agent.device_cost() for agent in agents) + hours * (
        retail.sum() + (fee * np.abs(trade)).sum() / 2
    )
    return float(abs(cost - optimum) / max(abs(optimum), hours * np.abs(trade * price).sum() / 2))


def screen(scenario, optimum, penalties, most_rounds):
    tried = []
    for rho in penalties:
        tried.append(clear(scenario, optimum, rho, Reduced, most_rounds))
        most_rounds = tried[-1]["rounds"]
    best = min(tried, key=lambda run: (run["status"] != "converged", run["rounds"], run["max_imbalance_kw"]))
    return {"penalty": best["penalty"], "tried": tried}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("case")
    parser.add_argument("optimum", type=float)
    parser.add_argument("--penalty", type=float)
    parser.add_argument("--screen", type=float, nargs="+")
    parser.add_argument("--rounds", type=int, default=2000)
    args = parser.parse_args()
    case = load_scenario(args.case)
    if args.screen:
        print(json.dumps(screen(case, args.optimum, args.screen, args.rounds)))
    else:
        print(json.dumps(clear(case, args.optimum, args.penalty, EveryTrade, args.rounds)))
