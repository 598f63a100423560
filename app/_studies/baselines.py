"""Sets a result beside other ways of operating on the same data, and measures all of them alike."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from peerwatt._studies import mechanisms
from peerwatt._studies.mechanisms import NoBaseline
from peerwatt._studies.study import Row, Study, claim_study, table_of
from peerwatt.coordinator._market.proof import floors
from peerwatt.outcome._files import damaged, write_json, write_table
from peerwatt.outcome._folder import new_folder
from peerwatt.outcome._market.clearing import _NOTICEABLE, Clearing
from peerwatt.outcome._market.days import day_name, recorded_runs, resumed
from peerwatt.outcome._market.indicators import indicators
from peerwatt.outcome._scheme import Table
from peerwatt.outcome._stored import StoredResult, open_result
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._errors import InputError, Problem
from peerwatt.verification._market.checks import read_clearing

FORMAT_VERSION = 1
ABOUT = "baselines.json"
WAYS = MARKET, ALONE, POOL, MID, AUCTION = "market", "no_trading", "pool", "mid_market", "double_auction"
_FIGURES = ("total_cost", "saving", "fees", "traded_kwh", "worse_off", "within_limits")


@dataclass
class _Record:
    """What one way of operating has come to, over the days so far."""

    failure: NoBaseline | None = None
    last: Clearing | None = None
    sums: dict[str, float] = field(default_factory=dict)
    costs: dict[str, float] = field(default_factory=dict)
    """Each agent's bill, less its equal share of the network charges."""
    within_limits: bool | None = None
    powers: list[Floats] = field(default_factory=list)
    """[meter, generation and sale; members; intervals] for each day."""
    prices: list[tuple[int, int, float, float | None]] = field(default_factory=list)

    def attempt(self, make: Callable[[], Clearing], *, ahead: bool) -> Clearing | None:
        """After one failure it does nothing more."""
        try:
            if not self.failure:
                self.enter(make(), ahead=ahead)
        except NoBaseline as error:
            self.failure, self.last = error, None
        return self.last

    def enter(self, whole: Clearing, *, ahead: bool) -> None:
        """Counts a look-ahead only with `ahead`."""
        self.last, day = whole, whole if ahead else whole.fixed
        sold = np.array([account.sold_kw for account in day.accounts]).sum(axis=0)
        fees = sum(bill["fees"] for bill in day.bills.values())
        _add(
            self.sums,
            {"total_cost": day.cost, "fees": fees, "traded_kwh": day.scenario.horizon.hours * sold.sum()},
        )
        _add(self.costs, {id: bill["total"] - day.rebate for id, bill in day.bills.items()})
        if network := day.network(cleared=True):
            self.within_limits = network["within_limits"] and self.within_limits is not False
        kw, paid = np.zeros((2, len(sold)))
        for trade in day.trades:
            kw, paid = kw + np.abs(trade.kw), paid + np.abs(trade.kw) * trade.price
        for at, (own, weight, money) in enumerate(
            zip(sold.tolist(), kw.tolist(), paid.tolist(), strict=True)
        ):
            self.prices.append((len(self.powers), at, own, money / weight if weight else None))
        members = [one for one in day.accounts if not day.scenario.stands_in(one.agent)]
        powers = [(one.injection[:, 0], one.generation_kw, one.peer_kw) for one in members]
        self.powers.append(mechanisms.denoised(np.array(powers).transpose(1, 0, 2), day.scenario))

    def carried_into(self, scenario: MarketScenario) -> MarketScenario:
        """With the stores as this way of operating left them, wherever the market's are carried over."""
        if self.last is None:
            return scenario
        end = self.last.scenario.horizon.period - 1
        states = {
            (account.agent.id, name): {"interval": end}
            | {key: own[end] for key, own in device.columns.items()}
            for account in self.last.accounts
            for name, device in account.devices.items()
        }
        return resumed(scenario, states, always=scenario.market.carry_over)


def _add(sums: dict[str, float], more: dict[str, float]) -> None:
    sums |= {name: sums.get(name, 0.0) + float(value) for name, value in more.items()}


def compare(result: StoredResult, out: Path | None) -> Study:
    """`out` may hold earlier baselines, which are replaced."""
    scenario = _comparable(result)
    folder = out or new_folder(f"{scenario.name}-baselines")
    with claim_study(folder, ABOUT, FORMAT_VERSION):
        records, least = _operate(result)
        tables = _tables(records, least, scenario)
        for name, table in tables.items():
            write_table(folder / f"{name}.csv", table)
        about = {"format_version": FORMAT_VERSION, "case": scenario.name, "currency": scenario.currency}
        write_json(folder / ABOUT, about | {"result": result.folder.absolute()})
    return Study(folder, tables)


def _comparable(result: StoredResult) -> MarketScenario:
    remedy = "Give a result of `peerwatt run` for a peer-to-peer market"
    if result.of_replay or result.side:
        message = "is a replay" if result.of_replay else f"holds only the {result.side}'s part of a market"
    elif not isinstance(scenario := result.scenario, MarketScenario):
        message = f"is of the {scenario.scheme} scheme, which has no such baselines"
    elif result.summary["status"] != "converged":
        message, remedy = f"did not clear ({result.summary.get('reason')})", "Give a market that has cleared"
    else:
        return scenario
    raise InputError(Problem(str(result.folder), "", message, remedy))


def _markets(result: StoredResult) -> Iterator[Clearing]:
    days = range(len(recorded_runs(result.folder))) if result.of_days else None
    for day in [result] if days is None else (open_result(result.folder / day_name(at)) for at in days):
        try:
            yield read_clearing(day, _comparable(day))[0]
        except (LookupError, ValueError, TypeError) as error:
            raise damaged(day.folder, f"its files do not fit their scenario ({error!r})") from None


def _operate(result: StoredResult) -> tuple[dict[str, _Record], float]:
    """Also gives the least change in a member's cost that is not a solver's rounding."""
    records, least, ahead = {way: _Record() for way in WAYS}, 0.0, not result.of_days
    for market in _markets(result):
        scenario = mechanisms.without_pairs(market.scenario)
        own, pooled = (records[way].carried_into(scenario) for way in (ALONE, POOL))
        records[MARKET].enter(mechanisms.as_billed(market), ahead=ahead)
        alone = records[ALONE].attempt(partial(mechanisms.no_trading, own, market.outside), ahead=ahead)
        records[POOL].attempt(partial(mechanisms.uniform_pool, pooled, market.outside), ahead=ahead)
        records[AUCTION].attempt(partial(mechanisms.double_auction, own, market.outside, alone), ahead=ahead)
        if alone:
            records[MID].attempt(partial(mechanisms.mid_market, alone), ahead=ahead)
        else:
            records[MID].failure = records[ALONE].failure
        least += _NOTICEABLE * max(floors(market.scenario).values())
    return records, least


def _tables(records: dict[str, _Record], least: float, scenario: MarketScenario) -> dict[str, Table]:
    ids = list(records[MARKET].costs)
    members = [[id, *(None if one.failure else one.costs[id] for one in records.values())] for id in ids]
    prices = [(way, *row) for way, one in records.items() if not one.failure for row in one.prices]
    rows = [{"mechanism": way} | _row(one, records[ALONE], least, scenario) for way, one in records.items()]
    rows[0]["note"] = " ".join(_notes(scenario))
    return {
        "baselines": table_of(rows),
        "members": Table(("agent", *WAYS), members),
        "prices": Table(("mechanism", "day", "interval", "traded_kw", "price"), prices),
    }


def _row(record: _Record, alone: _Record, least: float, scenario: MarketScenario) -> Row:
    if record.failure:
        return {"status": record.failure.status, "reason": str(record.failure)}
    row: Row = {"status": "converged", "reason": ""} | dict.fromkeys(_FIGURES)
    row |= record.sums | {"within_limits": record.within_limits}
    savings: Sequence[float] | None = None
    if not alone.failure:
        saved = {one.id: alone.costs[one.id] - record.costs[one.id] for one in scenario.members}
        savings = list(saved.values()) if any(saved[id] > least for id in saved) else None
        row["saving"] = alone.sums["total_cost"] - record.sums["total_cost"]
        row["worse_off"] = sum(saved[id] < -least for id in saved)
    meter, generation, sale = np.concatenate(record.powers, axis=2)
    return row | indicators(meter, generation, savings, sale.clip(min=0).sum(axis=0))


def _notes(scenario: MarketScenario) -> Iterator[str]:
    """What keeps the market's figures from being read as its summary's, or as on a par with the others."""
    market = scenario.market
    if scenario.sharing:
        yield "The market is billed by `[sharing]`, as if the meters showed its plan."
    if market.distance_fee or market.interruption_cost or market.reputation_benefit or market.pair:
        yield "Only the market has costs that depend on the pair."
    if market.partners not in ("all", "producers_consumers") or any(
        agent.partners is not None for agent in scenario.agent
    ):
        yield "Only the market limits who may trade with whom."
    if any(agent.trader for agent in scenario.agent):
        yield "In the others, a trader's total costs what it would if spread evenly over its partners."
