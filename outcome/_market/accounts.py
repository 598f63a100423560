"""One agent's schedule and money."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from peerwatt.agents._market.brief import Dispatch
from peerwatt.devices._kinds import KINDS, device_loc
from peerwatt.devices._model import DeviceRecord, value_of
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.partners import LinkCost, PreferredLink
from peerwatt.scenario._market.schema import Agent, MarketScenario, Trader
from peerwatt.schema._values import spread

BILL_ITEMS = ("p2p", "grid", "network", "fees", "own_cost", "total")


@dataclass(frozen=True)
class Trade:
    """A link's agreed schedule. `kw` is positive where the link's first end sells."""

    link: LinkCost
    kw: Floats
    price: Floats


class Account:
    """Paying is positive. Whatever an agent's trades leave over is billed at the retailer's prices."""

    def __init__(self, agent: Agent, scenario: MarketScenario, plan: Dispatch) -> None:
        self.agent, self._scenario = agent, scenario
        self._hours, intervals = scenario.horizon.hours, scenario.horizon.intervals
        self.devices = plan.devices
        self.grid_kw = np.array(plan.grid_kw, dtype=float)
        """What it buys from the retailer: as planned, until `cover` is called."""
        self.injection, self.network_price = np.zeros((2, intervals, 2))
        for device in self.devices.values():
            self.injection += np.column_stack([device.columns[name] for name in ("p_kw", "q_kvar")])
        self.device_cost = float(sum(device.cost for device in self.devices.values()))
        self.sold_kw, self.bought_kw = np.zeros((2, intervals))
        self._payments = self._fees = self._link_cost = 0.0

    def within(self, scenario: MarketScenario, agent: Agent) -> "Account":
        """Its plan for the shorter horizon of this scenario, before any trade is booked."""
        from peerwatt.agents._market.owner import agent_devices

        end, devices = scenario.horizon.intervals, {}
        models = agent_devices(agent, scenario.horizon, reactive=False)
        for name, device in self.devices.items():
            columns, model = {key: column[:end] for key, column in device.columns.items()}, models.get(name)
            for key, variable in model.decisions.items() if model else ():
                variable.value = np.array(columns[key])
            devices[name] = DeviceRecord(cost=float(value_of(model.cost)) if model else 0.0, columns=columns)
        account = Account(agent, scenario, Dispatch(devices=devices, grid_kw=self.grid_kw[:end].tolist()))
        account.network_price = self.network_price[:end]
        return account

    def add(self, trade: Trade) -> None:
        side = trade.link.ends.index(self.agent.id)
        sold = -trade.kw if side else trade.kw
        self.sold_kw += np.maximum(sold, 0)
        self.bought_kw += np.maximum(-sold, 0)
        kwh = self._hours * float(np.abs(sold).sum())
        self._payments -= self._hours * float(sold @ trade.price)
        self._fees += trade.link.fee * kwh
        self._link_cost += trade.link.own[side] * kwh
        if isinstance(trade.link, PreferredLink):
            for buying, kw in enumerate((np.maximum(sold, 0), np.maximum(-sold, 0))):
                way = trade.link.ways[side ^ buying]
                self._fees += self._hours * float(way.fees[buying][: len(kw)] @ kw)
                self._link_cost += self._hours * float(way.own[buying][: len(kw)] @ kw)
        if isinstance(self.agent.trader, Trader):
            self._link_cost += self._hours * self.agent.trader.cost_quadratic * float(sold @ sold)

    def cover(self) -> None:
        """The retailer, if it has one, takes whatever its trades leave over."""
        self.grid_kw = (self.peer_kw - self.injection[:, 0]) * self.has_retailer + 0.0

    @property
    def has_retailer(self) -> bool:
        return self._scenario.grid is not None and not self.agent.trader

    @property
    def peer_kw(self) -> Floats:
        """Its net sale to peers."""
        net: Floats = self.sold_kw - self.bought_kw
        return net

    @property
    def generation_kw(self) -> Floats:
        """What its devices deliver, apart from stores, which only give back."""
        total = np.zeros(len(self.injection))
        for name, device in self.devices.items():
            kind = KINDS.get(str(device_loc(name)[0]))
            if kind is None or kind.cost_group != "storage":
                total += np.maximum(device.columns["p_kw"], 0)
        return total

    @property
    def imbalance_kw(self) -> Floats:
        left: Floats = self.injection[:, 0] + self.grid_kw - self.peer_kw
        return left

    @property
    def retail_cost(self) -> float:
        grid = self.agent.tariff(self._scenario.grid)
        if grid is None or self.agent.trader:
            return 0.0
        bought = self.peer_kw - self.injection[:, 0]
        price = np.where(
            bought > 0, spread(grid.buy_price, len(bought)), spread(grid.sell_price, len(bought))
        )
        return self._hours * float(price @ bought) + self.agent.peak_price * max(
            -float(self.injection[:, 0].min()), 0.0
        )

    @property
    def trade_cost(self) -> float:
        return self._fees + self._link_cost

    @property
    def social_cost(self) -> float:
        """Its bill without the transfers."""
        return self.retail_cost + self._fees + self.device_cost + self._link_cost

    def bill(self) -> dict[str, float]:
        network = self._hours * float((self.network_price * self.injection).sum())
        items = self._payments, self.retail_cost, network, self._fees, self.device_cost + self._link_cost
        return dict(zip(BILL_ITEMS, (*items, sum(items)), strict=True))

    def bill_for(self, plan: Dispatch) -> float:
        """Its total with another plan and no trades, at the same network prices."""
        other = Account(self.agent, self._scenario, plan)
        other.network_price = self.network_price
        return other.bill()["total"]


def enter(
    scenario: MarketScenario, accounts: Iterable[Account], trades: Iterable[Trade], bus_prices: Floats | None
) -> None:
    """Books each trade at its ends, and gives each account the network prices of its bus."""
    by_id = {account.agent.id: account for account in accounts}
    for trade in trades:
        for end in filter(by_id.__contains__, trade.link.ends):
            by_id[end].add(trade)
    if scenario.feeder and bus_prices is not None:
        for account in by_id.values():
            account.network_price = bus_prices[
                :, scenario.feeder.point(account.agent.bus, account.agent.phase), :2
            ]


def largest_imbalance(accounts: Iterable[Account], outside: Collection[str]) -> float:
    inside = (account for account in accounts if account.agent.id not in outside)
    return max((float(np.abs(account.imbalance_kw).max()) for account in inside), default=0.0)
