"""Reads a market's facts back from its files, and checks its signatures and devices.

No derived figure is trusted. Each check yields what it finds wrong.
"""

from collections.abc import Iterator
from typing import TypeAlias

import cvxpy as cp
import numpy as np

from peerwatt.agents._market.brief import Dispatch
from peerwatt.agents._market.connection import limits
from peerwatt.agents._market.local import local_problem
from peerwatt.agents._market.owner import agent_devices
from peerwatt.coordinator._market.stopping import market_terms
from peerwatt.devices._model import DeviceModel, DeviceRecord, device_record
from peerwatt.outcome._files import read_columns
from peerwatt.outcome._market.accounts import Account, Trade, enter
from peerwatt.outcome._market.clearing import Clearing
from peerwatt.outcome._market.tables import BUS_PRICES
from peerwatt.outcome._scheme import SIGNATURES
from peerwatt.outcome._stored import StoredResult
from peerwatt.protocol._keys import verify_signature
from peerwatt.protocol._market.trading import Terms, promise_statement, trade_statement
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.contract import HomeVehicle
from peerwatt.scenario._market.partners import link_costs
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.verification._rederived import Track, read_tracks

Models: TypeAlias = dict[str, DeviceModel]
_SOLVERS_DIFFER = 1e-5


def read_trades(result: StoredResult, scenario: MarketScenario) -> dict[frozenset[str], Trade]:
    """Every link of the scenario, with zeros where nothing is on file. Only a signed link needs those."""
    intervals, rows = scenario.horizon.intervals, result.rows("trades.csv")
    links = link_costs(scenario, ((row["seller"], row["buyer"]) for row in rows) if result.central else None)
    trades = {frozenset(link.ends): Trade(link, *np.zeros((2, intervals))) for link in links}
    for row in rows:
        seller, buyer, interval, kw = row["seller"], row["buyer"], int(row["interval"]), float(row["kw"])
        trade = trades.get(frozenset((seller, buyer)))
        if trade is None or not trade.link.may_sell[trade.link.ends.index(seller)]:
            raise ValueError(f"{seller} may not sell to {buyer}")
        if interval < 0 or trade.kw[interval] or not 0 < kw < np.inf:
            raise ValueError(
                f"the trade from {seller} to {buyer} in interval {interval} is repeated or not positive"
            )
        trade.kw[interval] = kw if seller == trade.link.ends[0] else -kw
        trade.price[interval] = float(row["price"])
    return trades


def read_clearing(result: StoredResult, scenario: MarketScenario) -> tuple[Clearing, dict[str, Models]]:
    """Also gives each agent's devices' models, set to the decisions on file."""
    accounts, models, marginals = read_accounts(result, scenario, reactive=market_terms(scenario).reactive)
    trades, prices = list(read_trades(result, scenario).values()), _bus_prices(result, scenario)
    enter(scenario, accounts, trades, prices)
    outside = {*result.summary["absent"], *result.summary["expelled"]}
    alone = read_alone(result)
    made = {"central": result.central, "unqualified": "proof" not in result.summary}
    return Clearing(scenario, accounts, trades, outside, marginals, alone, prices, **made), models


def read_alone(result: StoredResult) -> dict[str, float]:
    return {row["agent"]: float(cell) for row in result.rows("bills.csv") if (cell := row["retailer_only"])}


def read_accounts(
    result: StoredResult, scenario: MarketScenario, *, reactive: bool
) -> tuple[list[Account], dict[str, Models], dict[str, list[float]]]:
    """The accounts before any trade is booked, the devices' models, and the marginal prices."""
    schedule = read_tracks(result, "schedule.csv", "agent")
    devices = read_tracks(result, "devices.csv", "agent", "device")
    accounts, models, marginals = [], {}, {}
    for agent in scenario.agent:
        rows = schedule.pop((agent.id,))
        models[agent.id] = own = agent_devices(agent, scenario.horizon, reactive=reactive)
        records = {name: _decided(model, devices.pop((agent.id, name))) for name, model in own.items()}
        accounts.append(Account(agent, scenario, Dispatch(devices=records, grid_kw=rows["grid_kw"].tolist())))
        if "marginal_price" in rows.filled():
            marginals[agent.id] = rows["marginal_price"].tolist()
    if strangers := [*schedule, *devices]:
        raise ValueError(f"{' '.join(strangers[0])} is not in the scenario")
    return accounts, models, marginals


def _decided(model: DeviceModel, rows: Track) -> DeviceRecord:
    """A device that nobody steered need not repeat its reactive power as a decision."""
    for decision, variable in model.decisions.items():
        variable.value = rows["q_kvar" if decision == "reactive_kvar" else decision]
    record = device_record(model)
    if "reactive_kvar" not in rows.filled():
        record.columns.pop("reactive_kvar", None)
    return record


def _bus_prices(result: StoredResult, scenario: MarketScenario) -> Floats | None:
    if scenario.feeder is None:
        return None
    feeder = scenario.feeder
    prices = np.zeros((scenario.horizon.intervals, len(feeder.points), len(BUS_PRICES)))
    if feeder.manager:
        table = read_columns(result.folder / "network.csv")
        phases = table.get("phase") or [""] * len(table["id"])
        rows = [row for row, element in enumerate(table["element"]) if element == "bus"]
        intervals = [int(table["interval"][row]) for row in rows]
        points = [feeder.point(table["id"][row], phases[row]) for row in rows]
        for at, name in enumerate(BUS_PRICES):
            prices[intervals, points, at] = [float(table[name][row]) for row in rows]
    return prices


def signatures(result: StoredResult, clearing: Clearing) -> Iterator[str]:
    """Every trade bears both ends' signatures, and so does the absence of one on a link that was signed."""
    if result.central:
        if result.has(SIGNATURES) or result.verify_keys or clearing.outside or result.summary["cut_links"]:
            yield "summary.json calls it central, but it has had participants"
        return
    if (document := result.document(SIGNATURES))["format_version"] != 1:
        raise ValueError(f"{SIGNATURES} is of an unknown version")
    signed = {frozenset(link["ends"]): link for link in document["links"]}
    keys, cut = result.verify_keys, set(map(frozenset, result.summary["cut_links"]))
    if strangers := (cut | signed.keys()) - {frozenset(trade.link.ends) for trade in clearing.trades}:
        yield f"{' and '.join(sorted(strangers.pop()))} have no link to sign or to cut"
    for trade in clearing.trades:
        name, ends = " and ".join(trade.link.ends), frozenset(trade.link.ends)
        # What an agent signed before it became absent stands.
        void = ends.issubset(clearing.outside) or not ends.isdisjoint(result.summary["expelled"])
        if (ends in cut or void) and trade.kw.any():
            yield f"{name} trade, though their link was cut or one of them is outside the market"
        elif ends in signed or trade.kw.any():
            statement = trade_statement(*trade.link.ends, trade.kw, trade.price)
            entry = signed.get(ends, {"signatures": {}})
            if "promised" in entry:
                statement = promise_statement(entry["promised"], statement)
            for end in trade.link.ends:
                signature = bytes.fromhex(entry["signatures"].get(end, ""))
                if not verify_signature(result.run_id, keys[end], statement, signature):
                    yield f"the trades between {name} are not the ones that {end} signed"


def devices(id: str, models: Models, size_kw: float) -> Iterator[str]:
    tolerance = 1e-4 * size_kw
    for name, model in models.items():
        where = f"{name} of agent {id}"
        worst = max((float(np.max(constraint.violation())) for constraint in model.constraints), default=0)
        if worst > tolerance:
            yield f"{where} is {worst:.3g} past one of its limits"
        if model.exclusive and (both := np.minimum(*(v.value for v in model.exclusive))).max() > tolerance:
            yield f"{where} charges and discharges in interval {both.argmax()}"


def connection(
    account: Account, models: Models, scenario: MarketScenario, allowed_kw: float
) -> Iterator[str]:
    agent, kw = account.agent, account.injection[:, 0]
    for name, rules in limits(agent, models, cp.Constant(kw), scenario.horizon).items():
        if (worst := max(float(np.max(rule.violation())) for rule in rules)) > 1e-4 * agent.size_kw():
            yield f"agent {agent.id} is {worst:.3g} kW past its {name}"
    for name, _, spec in agent.devices():
        if isinstance(spec, HomeVehicle) and (least := spec.least_kw(scenario.horizon)):
            charge = models[name].decisions["charge_kw"].value
            if (weak := np.minimum(charge, least - charge)).max() > 1e-4 * agent.size_kw():
                yield f"{name} of agent {agent.id} is below its min_charge_kw in interval {weak.argmax()}"
    passed_on = np.maximum(account.grid_kw - np.maximum(-kw, 0), -account.grid_kw - np.maximum(kw, 0))
    if passed_on.max() > allowed_kw:
        where = f"in interval {passed_on.argmax()}"
        yield f"agent {agent.id} passes on {passed_on.max():.3g} kW of its retailer's {where}"


def balance(account: Account, allowed_kw: float) -> Iterator[str]:
    id, imbalance = account.agent.id, np.abs(account.imbalance_kw)
    if account.grid_kw.any() and not account.has_retailer:
        yield f"agent {id} deals with a retailer that it does not have"
    if imbalance.max() > allowed_kw:
        yield f"agent {id} is {imbalance.max():.3g} kW out of balance in interval {imbalance.argmax()}"


def bill_alone(clearing: Clearing, account: Account, terms: Terms) -> Iterator[str]:
    """Solves the agent's own problem with no peers again."""
    agent, scenario = account.agent, clearing.scenario
    filed, derived = clearing.alone.get(agent.id), None
    if agent.id in clearing.outside:
        derived = account.bill()["total"]
    elif plan := local_problem(agent, scenario.grid, scenario.horizon, terms).alone(account.network_price):
        derived = account.bill_for(plan)
    money = (agent.size_kw() or terms.power_scale) * terms.price_scale * scenario.horizon.hours
    allowed = _SOLVERS_DIFFER * (money * terms.intervals + abs(derived or 0))
    if (filed is None) != (derived is None) or not abs((filed or 0) - (derived or 0)) <= allowed:
        yield f"bills.csv: retailer_only of agent {agent.id} is {filed}, not {derived}"
