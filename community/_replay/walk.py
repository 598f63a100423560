"""The replay itself. Three streets live through the same days, each with the state of its own devices.

In one, nothing is steered: it is billed *alone*, and again *pro rata*. The *market* steers by forecasts, and
*foresight* by the true readings. A day with no market is lived as if alone, and its meters are still shared.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path

import numpy as np

from peerwatt.community._homes import HomeDay, operate, retail_cost
from peerwatt.community._replay.past import Past
from peerwatt.community._replay.plans import Method, Plan, planned
from peerwatt.community._settlement.day import MarketDay, Sales, label_of, mean_fees
from peerwatt.community._settlement.sharing import share
from peerwatt.community._settlement.steering import make_whole
from peerwatt.devices._operation import State
from peerwatt.devices._storage import Battery
from peerwatt.outcome._market.days import resumed
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.billing import Sharing
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._values import Horizon

WAYS = ("alone", "pro_rata", "market", "foresight")
_MOST_DAYS, _MOST_VALUES = 7, 20_000
"""Of one solve with foresight, in days and in members times intervals. More save time, and take memory."""


@dataclass
class Day:
    label: str
    month: str
    horizon: Horizon
    figures: dict[str, Floats]
    """[members]: the whole cost in each of the `WAYS`, and what the market's is made of."""
    meters: Floats
    devices: dict[tuple[str, str], Floats]
    """The injection of each steered device, under the market."""
    status: str
    """`cleared`, `no history` or `failed`."""
    rounds: int = 0
    problems: list[str] = field(default_factory=list)
    breaches: dict[str, bool] = field(default_factory=dict)
    """With a feeder: whether the meters broke a limit, alone and under the market."""


@dataclass(frozen=True)
class _Lived:
    day: MarketDay
    homes: list[HomeDay]

    @property
    def kw(self) -> Floats:
        return np.array([home.kw for home in self.homes])

    @property
    def unshared(self) -> Floats:
        """[members]: the retailer's bill for the whole meter, and the devices' own costs."""
        pairs = zip(self.day.members, self.homes, strict=True)
        return np.array(
            [retail_cost(agent, self.day.scenario, home.kw) + home.own_cost for agent, home in pairs]
        )


class _Street:
    def __init__(self) -> None:
        self._states = defaultdict[str, dict[str, State]](dict)

    def as_it_stands(self, scenario: MarketScenario) -> MarketScenario:
        """Stores begin where they really are, and no market is told where they must end."""
        states = {(id, name): state for id, own in self._states.items() for name, state in own.items()}
        agents = []
        for agent in resumed(scenario, states, always=True).agent:
            stores = tuple(one.model_copy(update={"soc_end": None}) for one in agent.devices_of(Battery))
            agents.append(agent.model_copy(update={"battery": stores}))
        return scenario.model_copy(update={"agent": tuple(agents)})

    def live(self, day: MarketDay, plan: Plan | None, begin: int = 0) -> _Lived:
        """The day begins at this interval of the plan."""
        set_points, span, homes = (
            plan.set_points if plan else {},
            slice(begin, begin + day.scheduled.shape[1]),
            [],
        )
        for agent in day.members:
            own = {
                name: {
                    key: np.nan_to_num(np.array(column[span], float), nan=np.inf)
                    for key, column in columns.items()
                }
                for name, columns in set_points.get(agent.id, {}).items()
            }
            homes.append(operate(agent, day.scenario, own, self._states[agent.id]))
            self._states[agent.id] = homes[-1].states
        return _Lived(day, homes)


class _Foresight(_Street):
    """It plans several days at once, since a solve takes about as long for a week as for two days."""

    def __init__(self, past: Past, plans: Path) -> None:
        super().__init__()
        self._past, self._plans, self._days = past, plans, range(0)
        self._begin = self._end = 0
        members, period = past.first.members, past.first.horizon.period
        # A peak charge is for one horizon, so a longer one would make too little of it.
        peaks = any(agent.peak_price for agent in members)
        self._at_once = 1 if peaks else int(np.clip(_MOST_VALUES // (len(members) * period), 1, _MOST_DAYS))

    def of(self, number: int, day: MarketDay) -> _Lived:
        count = day.scenario.horizon.intervals
        if number not in self._days[:1] or self._begin + count > self._end:
            true = self._past.foreseen(number, self._at_once)
            true = self.as_it_stands(true.model_copy(update={"agent": tuple(true.members)}))
            self._days, self._begin, self._end = (
                range(number, number + self._at_once),
                0,
                true.horizon.intervals,
            )
            self.plan = planned(true, "central", self._plans / f"{number}-foresight.json", self._end)
        lived = self.live(day, self.plan, self._begin)
        self._days, self._begin = self._days[1:], self._begin + count
        return lived


def walk(past: Past, method: Method, plans: Path, on_day: Callable[[int, Day], None]) -> Iterator[Day]:
    """A month's days come together, once its steering has been made up for."""
    for _, group in groupby(_days(past, method, plans, on_day), lambda own: own[0].month):
        days, markets, gains = zip(*group, strict=True)
        claims = {
            (day.label, agent.id): cost
            for day, market in zip(days, markets, strict=True)
            for agent, cost in zip(market.members, day.figures["steering_cost"].tolist(), strict=True)
            if cost or agent.is_steered
        }
        for day, levy in zip(days, make_whole(markets, gains, claims), strict=True):
            day.figures |= {"market": day.figures["market"] + levy, "steering": levy}
            yield day


def _days(
    past: Past, method: Method, plans: Path, on_day: Callable[[int, Day], None]
) -> Iterator[tuple[Day, MarketDay, Floats]]:
    unsteered, steered, foresight = _Street(), _Street(), _Foresight(past, plans)
    for number, true in past:
        blank, plan = _without_a_market(true, number), None
        if forecast := past.beforehand(number):
            plan = planned(
                steered.as_it_stands(forecast), method, plans / f"{number}.json", true.horizon.period
            )
        market = steered.live(_as_planned(blank, plan), plan)
        day, gain = _billed(unsteered.live(blank, None), market, foresight.of(number, blank), plan)
        if failure := foresight.plan.failure:
            day.problems.append(f"perfect foresight has no schedule: {failure}")
        on_day(number, day)
        yield day, market.day, gain


def _as_planned(day: MarketDay, plan: Plan | None) -> MarketDay:
    if plan is None or plan.failure:
        return day
    seller, buyer, interval, kw, price = np.array(plan.sales)
    sales = Sales(seller.astype(np.intp), buyer.astype(np.intp), interval.astype(np.intp), kw, price)
    return replace(
        day, scheduled=np.array(plan.scheduled), network_price=np.array(plan.network_price), sales=sales
    )


def _without_a_market(scenario: MarketScenario, number: int) -> MarketDay:
    members, label = scenario.members, label_of(scenario, number)
    nothing, fees = (
        np.zeros((len(members), scenario.horizon.intervals, 2)),
        mean_fees(scenario, [one.id for one in members]),
    )
    return MarketDay(
        label, "", scenario, members, nothing, nothing[..., 0], fees < 0, Sales.of(scenario, ()), fees, ()
    )


def _billed(alone: _Lived, market: _Lived, foresight: _Lived, plan: Plan | None) -> tuple[Day, Floats]:
    scenario, terms = market.day.scenario, market.day.scenario.sharing
    assert terms
    plain, shared = (
        Sharing(price="mid" if terms.price == "market" else terms.price),
        share(market.day, market.kw, terms),
    )
    figures = {
        "alone": alone.unshared,
        "pro_rata": alone.unshared - share(alone.day, alone.kw, plain).gain,
        "market": market.unshared - shared.gain + shared.items["network"].sum(axis=1),
        "foresight": foresight.unshared - share(foresight.day, foresight.kw, plain).gain,
        "received_kwh": shared.received_kwh.sum(axis=1),
        "given_kwh": shared.given_kwh.sum(axis=1),
        "steering_cost": market.unshared - alone.unshared,
    }
    homes = list(zip(market.day.members, market.homes, strict=True))
    devices = {
        (agent.id, name): home.devices[name].kw
        for agent, home in homes
        for name, _, device in agent.devices()
        if device.is_steered
    }
    status = "no history" if plan is None else "failed" if plan.failure else "cleared"
    day = Day(market.day.label, market.day.month, scenario.horizon, figures, market.kw, devices, status)
    if plan:
        day.rounds, day.problems = (
            plan.rounds,
            [f"the market did not clear: {plan.failure}"] * bool(plan.failure),
        )
    day.problems += [words for agent, home in homes for words in home.shortfalls(agent.id)]
    if scenario.feeder:
        day.breaches = {
            way: bool(one.day.breaches(one.day.flow(one.kw)))
            for way, one in (("alone", alone), ("market", market))
        }
    return day, shared.gain
