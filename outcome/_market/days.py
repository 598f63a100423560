"""The reputation and the stores that days carry forward, and the files at the top of their folder.

All of it follows from the days' own results. The mutual index is Ullah and Park's (8), in which a pair's
trades of one day are one transaction:

    σ ← σ + φ · the day's payment / all the pair's payments so far
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from peerwatt import __version__
from peerwatt.coordinator._market.stopping import allowed_imbalance_kw
from peerwatt.devices._operation import State
from peerwatt.outcome._files import damaged, read_json, write_json, write_table
from peerwatt.outcome._folder import FORMAT_VERSION, LEDGER, SUMMARY
from peerwatt.outcome._scheme import Table
from peerwatt.outcome._stored import StoredResult
from peerwatt.outcome._text import json_data
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.scenario._market.settings import Reputation
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import proven_within

Pair: TypeAlias = tuple[str, str]
LEDGER_VERSION = 1
JOINED = ("bills.csv", "trades.csv", "schedule.csv")
"""The days' own tables that a run also gives for all days together, once it has ended."""
_STATE = ("interval", "soc", "stored_heat_kwh")
_DAY_FIGURES = ("status", "rounds", "total_cost", "traded_kwh")


class Standing(NamedTuple):
    sigma: float = 0.0
    paid: float = 0.0


Standings: TypeAlias = Mapping[Pair, Standing]


def pair(one: str, other: str) -> Pair:
    return min(one, other), max(one, other)


def opening(scenario: MarketScenario) -> Standings:
    return {pair(*each.between): Standing(each.index) for each in scenario.market.reputation}


def with_reputation(scenario: MarketScenario, standings: Standings) -> MarketScenario:
    """The scenario holds the day's indices itself, so that its result stands without the ledger."""
    ids = {agent.id for agent in scenario.agent}
    listed = tuple(
        Reputation(between=ends, index=standing.sigma)
        for ends, standing in sorted(standings.items())
        if ids.issuperset(ends)
    )
    return scenario.model_copy(update={"market": scenario.market.model_copy(update={"reputation": listed})})


def carried_over(scenario: MarketScenario, before: StoredResult | None) -> MarketScenario:
    """With each device beginning as the day before left it, if the market or the device asks for that."""
    horizon, always = scenario.horizon, scenario.market.carry_over
    lasting = (device.outlasts(horizon) for agent in scenario.agent for *_, device in agent.devices())
    if before is None or not (always or any(lasting)):
        return scenario
    last = str(before.scenario.horizon.period - 1)
    ends = {
        (row["agent"], row["device"]): {key: float(row[key]) for key in _STATE if row.get(key)}
        for row in before.rows("devices.csv")
        if row["interval"] == last
    }
    return resumed(scenario, ends, always=always)


def resumed(
    scenario: MarketScenario, states: Mapping[tuple[str, str], State], *, always: bool
) -> MarketScenario:
    """`states` are by agent and device."""
    agents, horizon = [], scenario.horizon
    for agent in scenario.agent:
        devices = defaultdict(list)
        for name, kind, device in agent.devices():
            state = states.get((agent.id, name)) if always or device.outlasts(horizon) else None
            devices[kind].append(device.after(state, horizon) if state else device)
        agents.append(agent.model_copy(update={kind: tuple(own) for kind, own in devices.items()}))
    return scenario.model_copy(update={"agent": tuple(agents)})


def after(standings: Standings, day: StoredResult) -> Standings:
    """The standings once this day has cleared."""
    scenario = day.scenario
    assert isinstance(scenario, MarketScenario)
    updated = dict(standings)
    for ends, payment in _payments(day, scenario).items():
        sigma, paid = updated.get(ends, Standing())
        paid += payment
        updated[ends] = Standing(sigma + scenario.market.reputation_step * payment / paid, paid)
    expelled, cut = set(day.summary["expelled"]), set(_cut_for_misbehaviour(day.summary))
    # Past payments stay on record, so a pair that has lost its index earns it back slowly.
    return {
        ends: standing._replace(sigma=0.0) if ends in cut or expelled.intersection(ends) else standing
        for ends, standing in updated.items()
    }


def _payments(day: StoredResult, scenario: MarketScenario) -> dict[Pair, float]:
    """A trade within the market's tolerance of zero is rounding, and earns nothing."""
    least = allowed_imbalance_kw(scenario)
    payments: dict[Pair, float] = defaultdict(float)
    for row in day.rows("trades.csv"):
        seller, buyer, kw, price = row["seller"], row["buyer"], float(row["kw"]), float(row["price"])
        if price and int(row["interval"]) < scenario.horizon.period and kw > min(least[seller], least[buyer]):
            payments[pair(seller, buyer)] += scenario.horizon.hours * kw * abs(price)
    return payments


def _cut_for_misbehaviour(summary: Mapping[str, Any]) -> Iterator[Pair]:
    """A link that a crash or a partition broke is in `cut_links` too, but no decision names it."""
    for decision in summary.get("decisions") or ():
        if decision["action"] == "cut" and decision["applied"]:
            yield pair(*decision["parties"])


def day_name(day: int) -> str:
    return f"day-{day:03}"


def recorded_runs(folder: Path) -> list[str]:
    """The run id of each day that the folder's ledger counts."""
    path = folder / LEDGER
    ledger = read_json(path)
    version = ledger.get("format_version") if isinstance(ledger, dict) else None
    if isinstance(version, int) and version > LEDGER_VERSION:
        message = f"is {version}, and this peerwatt reads ledgers up to {LEDGER_VERSION}"
        raise InputError(Problem(str(path), "format_version", message, "Upgrade peerwatt"))
    runs = ledger.get("runs") if version == LEDGER_VERSION else None
    if not isinstance(runs, list) or not all(isinstance(run, str) for run in runs):
        raise damaged(path, "is not the ledger of a peerwatt run")
    return runs


@dataclass
class Ledger:
    standings: Standings
    cleared: list[Mapping[str, Any]] = field(default_factory=list)
    """The summary of each day so far."""
    last: StoredResult | None = None
    _starts: list[str | None] = field(default_factory=list)

    def enter(self, day: StoredResult) -> None:
        self.standings, self.last = after(self.standings, day), day
        self.cleared.append(day.summary | day.summary.get("fixed", {}))
        self._starts.append(day.scenario.horizon.start)

    def document(self) -> dict[str, Any]:
        return {
            "format_version": LEDGER_VERSION,
            "runs": [summary["run_id"] for summary in self.cleared],
            "pairs": [
                {"between": list(ends), "index": sigma, "paid": paid}
                for ends, (sigma, paid) in sorted(self.standings.items())
            ],
        }

    def tables(self) -> dict[str, Table]:
        days = [
            (day, day_name(day), self._starts[day], *(summary[key] for key in _DAY_FIGURES))
            for day, summary in enumerate(self.cleared)
        ]
        pairs = [(*ends, *standing) for ends, standing in sorted(self.standings.items())]
        return {
            "days.csv": Table(("day", "folder", "start", *_DAY_FIGURES), days),
            "reputation.csv": Table(("agent", "partner", "index", "paid"), pairs),
        }

    def totals(self) -> dict[str, Any]:
        def named(key: str) -> list[Any]:
            every = (each for summary in self.cleared for each in summary[key])
            return list({str(each): each for each in every}.values())

        sums = ("rounds", "total_cost", "traded_kwh")
        return {
            "days_cleared": len(self.cleared),
            **{key: sum(summary[key] for summary in self.cleared) for key in sums},
            **{key: named(key) for key in ("cut_links", "expelled", "absent")},
        }

    def savings(self) -> dict[str, Any]:
        """Unknown if any day's is. With a look-ahead, a day's saving is not that of its fixed intervals."""
        saved = [None if "fixed" in summary else summary.get("saving") for summary in self.cleared]
        if not saved or None in saved:
            return {"saving": None, "retailer_only_cost": None}
        saving = sum(filter(None, saved), 0.0)
        return {"saving": saving, "retailer_only_cost": self.totals()["total_cost"] + saving}

    def proof(self) -> dict[str, Any]:
        """That of the weakest day."""
        kinds = {summary.get("proof") for summary in self.cleared}
        if not kinds or None in kinds:
            return {"proven_gap": None, "proof": None}
        gap = max(summary["proven_gap"] for summary in self.cleared)
        return {"proven_gap": gap, "proof": "local" if "local" in kinds else "global"}

    def write(
        self, folder: Path, about: Mapping[str, Any], failed: Mapping[str, Any] | None, joined: bool = False
    ) -> dict[str, Any]:
        """Returns the summary. `about` has `days` and what names the run; `failed` is a day's summary."""
        write_json(folder / LEDGER, self.document())
        tables = self.tables()
        for name, table in tables.items():
            write_table(folder / name, table)
        messages: Counter[str] = Counter()
        for day in self.cleared:
            messages.update({name: n for name, n in day["messages"].items() if isinstance(n, int)})
        summary: dict[str, Any] = json_data(
            {
                "format_version": FORMAT_VERSION,
                **about,
                **self.totals(),
                **self.savings(),
                **self.proof(),
                **self._ending(about, failed),
                "wall_s": round(sum(day["wall_s"] for day in self.cleared), 3),
                "warnings": [
                    f"Day {day}: {warning}"
                    for day, own in enumerate(self.cleared)
                    for warning in own["warnings"]
                ],
                "messages": messages,
                "participants": self.cleared[-1]["participants"] if self.cleared else [],
                "peerwatt_version": __version__,
                "files": [
                    LEDGER,
                    *tables,
                    *JOINED * joined,
                    *map(day_name, range(min(len(self.cleared) + 1, about["days"]))),
                ],
            }
        )
        write_json(folder / SUMMARY, summary)
        return summary

    def _ending(self, about: Mapping[str, Any], failed: Mapping[str, Any] | None) -> dict[str, Any]:
        done, totals = len(self.cleared), self.totals()
        lines = [f"{done} of {about['days']} days cleared"]
        if done < about["days"]:
            why = failed or {"status": "interrupted", "reason": "it has not ended"}
            lines.append("The same command, with this folder as --out, goes on from there")
            reason = f"day {done}: {why['reason']}"
            unknown = dict.fromkeys(("total_cost", *self.savings()))
            return {"status": why["status"], "reason": reason, **unknown, "headlines": lines}
        gap, kind = self.proof().values()
        proven = f", each day {proven_within(gap, local=kind == 'local')}" if kind and gap < 1 else ""
        lines.append(f"Total cost {totals['total_cost']:,.2f} {about['currency']}{proven}")
        if (saving := self.savings()["saving"]) is not None:
            lines.append(f"Saved against no peer trading: {saving:,.2f} {about['currency']}")
        lines.append(f"Traded between peers: {totals['traded_kwh']:,.2f} kWh")
        return {"status": "converged", "reason": "", "headlines": lines}
