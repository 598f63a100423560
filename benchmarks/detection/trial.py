"""One seeded attack on the simulator, judged against the central optimum of the market that is left."""

import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from cases import attacked_case, honest_case

from peerwatt.agents._market.rogues import BOOKS, ROGUE_MODES
from peerwatt.coordinator._market.proof import floors
from peerwatt.deploy._execute import execute
from peerwatt.deploy._plan import cast
from peerwatt.netmanager._powerflow import PowerFlowError
from peerwatt.outcome._market.assemble import assemble
from peerwatt.outcome._scheme import Outcome
from peerwatt.protocol._record import Event
from peerwatt.scenario._market.partners import links
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.solvers._solution import SolverError
from peerwatt.verification._market.reference import CentralMarket

JUDGES = {"supervisor": {}, "agents": {"supervisor": False}, "paper": {"rule": "paper"}}
MAX_GAP = 1e-3
SLEEPERS = 7
"""One honest run in so many is repeated with a rogue that never starts."""
PAPER_ROUNDS = 60
"""The paper's rule leaves most attacks running, so those runs end this long after the last one starts."""


@dataclass(frozen=True)
class Attack:
    agent: str
    mode: str
    start: int
    target: str | None
    options: dict[str, Any]

    @property
    def passes_for_honest(self) -> bool:
        """Until it holds up the close, an honest agent with other costs could have sent the same."""
        frozen = self.mode == "replay" and not self.options["lag"]
        refuses = self.mode == "stall" and not self.options["hang"]
        return not self.target and (frozen or refuses or self.mode == "bias")

    def fault(self) -> str:
        keys = {"agent": self.agent, "mode": self.mode, "round": self.start, "target": self.target}
        return "rogue:" + ",".join(f"{k}={v}" for k, v in (keys | self.options).items() if v is not None)


def simulate(
    scenario: MarketScenario, faults: list[str], seed: int, on_event: Callable[[Event], None] | None = None
) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        options = {"seed": seed, "faults": faults, "simulate": True, "on_event": on_event}
        record = execute(cast(scenario), scenario.runtime, folder=Path(folder), **options)
    if errors := [node.error for node in record.nodes.values() if node.error]:
        raise RuntimeError(f"{scenario.name} with {faults}: {errors[0]}")
    return assemble(scenario, record)


def judged_by(judge: str, scenario: MarketScenario) -> MarketScenario:
    return scenario.model_copy(update={"detection": scenario.detection.model_copy(update=JUDGES[judge])})


@cache
def unattacked(case: str, seed: int, judge: str) -> Outcome:
    return simulate(judged_by(judge, attacked_case(case, seed)), [], 0)


def draw(scenario: MarketScenario, rounds: int, mode: str, seed: int) -> list[Attack]:
    """One, two or three rogues. The first two are partners, start together and vouch for each other."""
    random = np.random.default_rng([seed, ROGUE_MODES.index(mode)])
    graph = links(scenario)
    count = min(random.choice([1, 1, 2, 3]), (len(graph) - 1) // 2)
    rogues = [str(random.choice(list(graph)))]
    rogues.append(str(random.choice(graph[rogues[0]])))
    rogues = [*rogues, str(random.choice([id for id in graph if id not in rogues]))][:count]
    starts = random.integers(1, max(rounds - 10, 2), 2)
    attacks = []
    for number, id in enumerate(rogues):
        honest = [partner for partner in graph[id] if partner not in rogues]
        aimed = honest and mode not in ("false_injection", "false_share") and random.random() < 0.5
        options = _options(mode, random)
        if count > 1 and number < 2 and mode not in ("refuse", "false_share"):
            options["with"] = rogues[1 - number]
        target = str(random.choice(honest)) if aimed else None
        attacks.append(Attack(id, mode, int(starts[number // 2]), target, options))
    return attacks


def _options(mode: str, random: np.random.Generator) -> dict[str, Any]:
    size, books = f"{10 ** random.uniform(-2, 0):.3g}", str(random.choice(BOOKS))
    special: dict[str, dict[str, Any]] = {
        "replay": {"lag": random.choice([0, 3]), "books": books},
        "false_report": {"size": size},
        "garbage": {},
        "refuse": {"promise": int(random.random() < 0.25)},
        "late": {"size": f"{10 ** random.uniform(-5, -2):.3g}"},
        "false_share": {"factor": f"{10 ** random.uniform(0.3, 6):.3g}"},
        "stall": {"hang": int(random.random() < 0.3), "books": books},
    }
    return special.get(mode, {"size": size, "books": books})


def attack_trial(case: str, mode: str, seed: int, loss: bool, judge: str) -> dict[str, Any]:
    market = case, seed * (case == "ordinary")
    scenario, control = judged_by(judge, attacked_case(*market)), unattacked(*market, judge)
    rounds = unattacked(*market, "supervisor").rounds
    attacks = draw(scenario, rounds, mode, seed)
    if judge == "paper":
        waits = [one.passes_for_honest or one.mode in ("refuse", "late") for one in attacks]
        last = max(max(one.start for one in attacks), rounds * any(waits)) + PAPER_ROUNDS
        limit = scenario.market.model_copy(update={"max_rounds": last})
        scenario = scenario.model_copy(update={"market": limit})
    faults = [attack.fault() for attack in attacks] + ["loss:rate=0.2"] * loss
    events: list[Event] = []
    outcome = simulate(scenario, faults, seed, events.append)
    rogues, decisions = {attack.agent for attack in attacks}, outcome.details.get("decisions", [])
    delays = [_delay(scenario, attack, outcome, events) for attack in attacks]
    blamed = {id for one in decisions if one["action"] in ("expel", "alarm") for id in one["parties"]}
    gap = _gap(scenario, outcome)
    result = _result(attacks, delays, gap, judge)
    if outcome.status == "infeasible" and None not in delays and not scenario.grid:
        result = "needed"
    if result == "stopped" and control.details["decisions"]:
        result = "missed"
    return {
        "faults": faults,
        "result": result,
        "gained": None if gap is None else _gained(rogues, control, outcome),
        "delay": max((delay for delay in delays if delay is not None), default=None),
        "blamed": sorted(blamed - rogues),
        "shut_out": sorted(set(outcome.absent) - rogues),
        "honest_links_cut": sum(rogues.isdisjoint(ends) for ends in outcome.cut_links),
        "gap": gap,
        "rounds": outcome.rounds,
        "reason": outcome.reason,
    }


def _bites_from(attack: Attack, stopped: int, decided: list[int], events: list[Event]) -> int:
    """Its start or, if it passes for honest, the first round since the last decision that it holds up."""
    own = [event for event in events if event["participant"] == attack.agent]
    if attack.mode == "refuse":
        return min([stopped, *(event["round"] for event in own if event["event"] == "promise")])
    if attack.mode == "late":
        return min([stopped, *(event["round"] for event in own if event["event"] == "fault")])
    if not attack.passes_for_honest:
        return attack.start
    others = [event for event in events if event["event"] == "round" and event["participant"] != attack.agent]
    unsettled = {event["round"] for event in others if not event["settled"]}
    since = max([attack.start, *(round for round in decided if round < stopped)])
    return next((round for round in range(since, stopped) if round not in unsettled), stopped)


def _delay(scenario: MarketScenario, attack: Attack, outcome: Outcome, events: list[Event]) -> int | None:
    """The rounds until the rogue was out, or had no victim left."""
    applied = [one for one in outcome.details.get("decisions", ()) if one["applied"]]
    # Those that are stranded together have had only each other to harm since their last cut.
    stranded = {one["parties"][0] for one in applied if one["test"] == "stranded"}
    applied = [one for one in applied if one["test"] != "stranded"]
    out = {one["parties"][0]: one["round"] for one in applied if one["action"] in ("expel", "exclude")}
    cut = {frozenset(one["parties"]): one["round"] for one in applied if one["action"] == "cut"}
    victims = [attack.target] if attack.target else links(scenario)[attack.agent]
    victims = [id for id in victims if id != attack.options.get("with") or attack.mode != "false_report"]
    victims = [id for id in victims if not {attack.agent, id} <= stranded]
    parted = max(min(cut.get(frozenset((attack.agent, id)), np.inf), out.get(id, np.inf)) for id in victims)
    stopped = min(out.get(attack.agent, np.inf), np.inf if attack.mode == "false_injection" else parted)
    if stopped == np.inf:
        return None
    decided = [one["round"] for one in applied]
    return max(int(stopped) - _bites_from(attack, int(stopped), decided, events), 0)


def _gap(scenario: MarketScenario, outcome: Outcome) -> float | None:
    """As `peerwatt verify` has it."""
    if outcome.total_cost is None:
        return None
    outside = {*outcome.absent, *outcome.expelled}
    floor = sum(own for id, own in floors(scenario).items() if id not in outside)
    gain = _paid(scenario, outcome) if outcome.details["saving"] is None else outcome.details["saving"]
    market = CentralMarket(scenario, outside, outcome.cut_links, max(gain, 0) + floor)
    central = market.solve().cost
    with suppress(SolverError, PowerFlowError):
        gain = market.cost_without_links() - central
    return abs(outcome.total_cost - central) / (max(gain, 0) + floor)


def _rows(outcome: Outcome, name: str) -> list[dict[str, Any]]:
    table = outcome.tables[name]
    return [dict(zip(table.columns, row, strict=True)) for row in table.rows]


def _paid(scenario: MarketScenario, outcome: Outcome) -> float:
    return scenario.horizon.hours * sum(abs(row["kw"] * row["price"]) for row in _rows(outcome, "trades.csv"))


def _gained(rogues: set[str], control: Outcome, outcome: Outcome) -> float:
    """What the attack takes off the rogues' bills, their own costs included."""
    before, after = (
        sum(bill["total"] - bill["rebate"] for bill in _rows(one, "bills.csv") if bill["agent"] in rogues)
        for one in (control, outcome)
    )
    return before - after


def _result(attacks: list[Attack], delays: list[int | None], gap: float | None, judge: str) -> str:
    cleared = gap is not None and gap <= MAX_GAP
    running = [attack for attack, delay in zip(attacks, delays, strict=True) if delay is None]
    if not running and (cleared or (judge == "paper" and gap is None)):
        return "stopped"
    if cleared:
        return "harmless"
    # By construction, the same margin to every partner is what an agent with those costs would send.
    if gap is not None and running and all(one.mode == "bias" and not one.target for one in running):
        return "other costs"
    return "missed"


def _same_with_sleeper(scenario: MarketScenario, outcome: Outcome, seed: int) -> bool:
    id, mode = scenario.agent[seed % len(scenario.agent)].id, ROGUE_MODES[seed % len(ROGUE_MODES)]
    again = simulate(scenario, [f"rogue:agent={id},mode={mode},round=99999"], seed)
    # As text, since an unrated line has NaN for its loading.
    return len({repr((one.tables, one.details, one.rounds)) for one in (again, outcome)}) == 1


def honest_trial(seed: int) -> dict[str, Any]:
    scenario, faults = honest_case(seed)
    outcome = simulate(scenario, faults, seed)
    return {
        "status": outcome.status,
        "decisions": outcome.details["decisions"],
        "binding": any(row["network_price"] for row in _rows(outcome, "schedule.csv")),
        "loss": bool(faults),
        "same": _same_with_sleeper(scenario, outcome, seed) if seed % SLEEPERS == 0 else None,
        "rounds": outcome.rounds,
    }
