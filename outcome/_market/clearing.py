"""The facts of a market's result, and every table, figure and headline that follows from them.

A run writes these from its participants' outputs. `verify` works them out again from the files.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from peerwatt.coordinator._market.proof import floors
from peerwatt.netmanager._market.convexity import only_local
from peerwatt.netmanager._powerflow import PowerFlowError
from peerwatt.outcome._market import tables
from peerwatt.outcome._market.accounts import BILL_ITEMS, Account, Trade, enter, largest_imbalance
from peerwatt.outcome._market.indicators import indicators
from peerwatt.outcome._market.physics import FeederState, feeder_state, loss_cost, phase_warnings
from peerwatt.outcome._scheme import Table
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._wording import listing, proven_within

_NOTICEABLE = 0.1
"""A member is worse off if it loses more than this share of its floor."""


@dataclass(frozen=True)
class Clearing:
    scenario: MarketScenario
    accounts: Sequence[Account]
    trades: Sequence[Trade]
    outside: Collection[str]
    marginals: Mapping[str, Sequence[float]]
    alone: Mapping[str, float]
    """Each agent's bill with no peers at the same network prices, where it could do without them."""
    bus_prices: Floats | None
    """[intervals, points, `BUS_PRICES`], if there is a feeder."""
    central: bool = field(default=False, kw_only=True)
    """Whether one solver made it, with no rounds, signatures or proof."""
    unqualified: bool = field(default=False, kw_only=True)
    """Whether it is a stored result with no `proof` in its summary, which words every optimum as global."""

    @cached_property
    def fixed(self) -> Self:
        """Without the look-ahead."""
        scenario, end = self.scenario.fixed, self.scenario.horizon.period
        if scenario is self.scenario:
            return self
        agents = {agent.id: agent for agent in scenario.agent}
        accounts = [one.within(scenario, agents[one.agent.id]) for one in self.accounts]
        trades = [Trade(trade.link, trade.kw[:end], trade.price[:end]) for trade in self.trades]
        enter(scenario, accounts, trades, None)
        prices = None if self.bus_prices is None else self.bus_prices[:end]
        return replace(self, scenario=scenario, accounts=accounts, trades=trades, alone={}, bus_prices=prices)

    @cached_property
    def state(self) -> FeederState | None:
        """None without a feeder, or if the AC power flow has no solution."""
        feeder, intervals = self.scenario.feeder, self.scenario.horizon.intervals
        try:
            return feeder_state(feeder, intervals, self.accounts) if feeder else None
        except PowerFlowError:
            return None

    @cached_property
    def local(self) -> bool:
        """Whether a schedule far from this one might be cheaper than its prices show."""
        if self.unqualified or self.state is None or self.bus_prices is None:
            return False
        return only_local(self.scenario, self.bus_prices, self.state.flow.loading)

    def proof(self, gap: float | None) -> dict[str, Any]:
        """The summary's keys for this proven gap."""
        kind = None if gap is None else reach(self.local)
        return {"proven_gap": gap, **({} if self.unqualified else {"proof": kind})}

    @cached_property
    def bills(self) -> dict[str, dict[str, float]]:
        return {account.agent.id: account.bill() for account in self.accounts}

    def _sum(self, item: str) -> float:
        return sum(bill[item] for bill in self.bills.values())

    @property
    def cost(self) -> float:
        losses = loss_cost(self.scenario, self.state.flow) if self.state else 0.0
        return sum(account.social_cost for account in self.accounts) + losses

    @property
    def traded_kwh(self) -> float:
        return self.scenario.horizon.hours * sum(float(np.abs(trade.kw).sum()) for trade in self.trades)

    @property
    def paid(self) -> float:
        """The money that passes between peers."""
        return self.scenario.horizon.hours * sum(float(np.abs(t.kw * t.price).sum()) for t in self.trades)

    @property
    def saving(self) -> float | None:
        return sum(self.alone.values()) - self._sum("total") if len(self.alone) == len(self.bills) else None

    @cached_property
    def worse_off(self) -> dict[str, float]:
        """What those members lose who would do better with no peers."""
        least = floors(self.scenario)
        losses = {id: self.bills[id]["total"] - alone for id, alone in self.alone.items()}
        return {id: loss for id, loss in losses.items() if least[id] and loss > _NOTICEABLE * least[id]}

    @cached_property
    def rebate(self) -> float:
        """Everybody gets an equal share of the network charges, so nobody's share depends on what it does."""
        return self._sum("network") / len(self.accounts)

    def to_pay(self, id: str) -> float:
        return self.bills[id]["total"] - self.bills[id]["own_cost"] - self.rebate

    def _bills_table(self) -> Table:
        rows = [
            (id, *bill.values(), self.alone.get(id), self.rebate, self.to_pay(id))
            for id, bill in self.bills.items()
        ]
        return Table(("agent", *BILL_ITEMS, "retailer_only", "rebate", "to_pay"), rows)

    def tables(self) -> dict[str, Table]:
        files = {
            "trades.csv": tables.trades_table(self.trades),
            "schedule.csv": tables.schedule_table(self.accounts, self.marginals),
            "devices.csv": tables.devices_table(self.accounts),
            "bills.csv": self._bills_table(),
        }
        if self.state and self.bus_prices is not None:
            files["network.csv"] = tables.network_table(self.state, self.bus_prices)
        return files

    def network(self, *, cleared: bool) -> dict[str, Any] | None:
        scenario, state = self.scenario, self.state
        if scenario.feeder is None:
            return None
        unknown = dict.fromkeys(("min_voltage_pu", "max_voltage_pu", "max_loading"))
        return {
            "managed": scenario.feeder.manager,
            "within_limits": cleared and state is not None and not state.breaches(),
            **(state.figures if state else unknown),
            "loss_kwh": state and scenario.horizon.hours * float(state.flow.loss_kw.sum()),
            "loss_cost": state and loss_cost(scenario, state.flow),
        }

    def money(self) -> dict[str, Any]:
        """The summary's keys for a market that has cleared."""
        fixed = self.fixed
        return {
            **(
                {} if fixed is self else {"fixed": {"total_cost": fixed.cost, "traded_kwh": fixed.traded_kwh}}
            ),
            "saving": self.saving,
            "retailer_only_cost": None if self.saving is None else self.cost + self.saving,
            "network_charges": self._sum("network"),
            "max_imbalance_kw": largest_imbalance(self.accounts, self.outside),
            "to_pay": self._sum("total") - self._sum("own_cost") - self._sum("network"),
            "worse_off": self.worse_off,
            **self._indicators(),
        }

    def _indicators(self) -> dict[str, float | None]:
        members = [one for one in self.accounts if not self.scenario.stands_in(one.agent)]
        savings, least = None, floors(self.scenario)
        if self.saving is not None:
            saved = {id: self.alone[id] - self.bills[id]["total"] for id in (one.agent.id for one in members)}
            noticeable = any(amount > _NOTICEABLE * least[id] for id, amount in saved.items())
            savings = list(saved.values()) if noticeable else None
        sales = np.array([one.peer_kw for one in members])
        return indicators(
            np.array([one.injection[:, 0] for one in members]),
            np.array([one.generation_kw for one in members]),
            savings,
            None if self.scenario.sharing else np.maximum(sales, 0).sum(axis=0),
        )

    def warnings(self) -> list[str]:
        if self.scenario.feeder is None or self.scenario.feeder.manager:
            return phase_warnings(self.scenario)
        breaches = self.state.breaches() if self.state else ["the feeder cannot carry this schedule at all"]
        unheld = [f"No network manager held the limits: {breach}." for breach in breaches]
        return [*unheld, *phase_warnings(self.scenario)]

    def headlines(self, proven_gap: float | None) -> list[str]:
        return [
            self._what_members_pay(),
            *([self._who_loses()] if self.alone else []),
            f"Total cost {self._amount(self.cost)}{self._how_near(proven_gap)}",
            *self._on_the_feeder(),
            *self._caveats(),
        ]

    def _how_near(self, gap: float | None) -> str:
        if self.central:
            return ", solved centrally" + " to a local optimum only" * self.local
        if gap is None or gap >= 1:
            return ", not proven to be near the optimum"
        return f", {proven_within(gap, local=self.local)}"

    def _caveats(self) -> Iterator[str]:
        horizon = self.scenario.horizon
        if horizon.period < horizon.intervals:
            yield f"These figures are of {horizon.intervals} intervals, of which {horizon.period} are fixed"
        if self.scenario.sharing:
            yield "These are plans: `peerwatt settle` bills what the meters show to have been shared"

    def _on_the_feeder(self) -> list[str]:
        lines = [f"Traded between peers: {_figure(self.traded_kwh)} kWh"]
        if self.state:
            low, high, loading, *unbalance = self.state.figures.values()
            load = f", highest loading {loading:.1%}" if loading else ""
            held = "PAST" if self.state.breaches() else "within"
            load += "".join(f", unbalance up to {most:.2%}" for most in unbalance)
            name = "Phase voltages" if unbalance else "Voltages"
            lines.append(f"{name} {low:.4f} to {high:.4f} pu{load}: {held} the limits")
        return lines

    def _what_members_pay(self) -> str:
        """The bills with no peers are at this market's network prices, which makes them a lower bound."""
        paid, scenario = self._sum("total") - self._sum("network"), self.scenario
        own = ", own costs included" if abs(self._sum("own_cost")) > 1e-6 * abs(paid) else ""
        line = f"Members pay {self._amount(paid)} in all{own}"
        if self.saving is None:
            return line
        other = "the retailer alone" if scenario.grid else "no peer trading"
        limits = " under the same limits" if scenario.managed_feeder else ""
        return (
            f"{line}, against {_figure(paid + self.saving)}{' or more' * bool(limits)} with {other}{limits}"
        )

    def _who_loses(self) -> str:
        if not self.worse_off:
            return "No member is worse off for trading"
        most = self._amount(max(self.worse_off.values()))
        return f"Worse off for trading, by up to {most}: {listing(list(self.worse_off), 5)}"

    def _amount(self, value: float) -> str:
        return f"{_figure(value)} {self.scenario.currency}"


def reach(local: bool) -> str:
    return "local" if local else "global"


def _figure(value: float) -> str:
    """Rounding noise is shown as zero."""
    return f"{value:,.2f}" if abs(value) >= 1 else f"{round(value, 6) + 0.0:.3g}"
