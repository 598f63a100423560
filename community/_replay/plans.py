"""Clears a market for the replay, and keeps what it decided, so that a replay can be taken up again."""

import hashlib
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
from pydantic import Field

from peerwatt import __version__
from peerwatt.community._homes import FORECAST_GAP, Columns, set_points
from peerwatt.community._settlement.day import Sales
from peerwatt.deploy._execute import execute
from peerwatt.deploy._plan import cast
from peerwatt.outcome._files import replacing
from peerwatt.outcome._market.accounts import Account
from peerwatt.outcome._market.assemble import clear
from peerwatt.outcome._market.clearing import Clearing
from peerwatt.outcome._write import held_to_all
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._values import Record
from peerwatt.verification._market.central import NotCleared, solved

PLANS = "plans"
Method: TypeAlias = Literal["central", "simulate"]


class Plan(Record):
    """Lists of lists are [members, intervals]."""

    format_version: Literal[1]
    basis: str
    """The digest of all that it was made from."""
    failure: str = ""
    rounds: int = 0
    set_points: dict[str, dict[str, dict[str, list[float | None]]]] = Field(default_factory=dict)
    """By agent, device and column. None stands for no limit."""
    scheduled: list[list[tuple[float, float]]] = Field(default_factory=list)
    network_price: list[list[float]] = Field(default_factory=list)
    sales: list[list[float]] = Field(default_factory=list)


def basis_of(scenario: MarketScenario, method: Method) -> str:
    text = scenario.as_compared("adaptive").model_dump_json(
        exclude={"name", "description", "notice", "notes"}
    )
    return hashlib.sha256(f"{__version__}{method}{text}".encode()).hexdigest()


def planned(scenario: MarketScenario, method: Method, file: Path, end: int) -> Plan:
    """Up to the interval `end`. The plan in `file` serves if it is of this very scenario."""
    basis = basis_of(scenario, method)
    with suppress(OSError, ValueError):
        if (plan := Plan.model_validate_json(file.read_bytes())).basis == basis:
            return plan
    plan = Plan(format_version=1, basis=basis)
    try:
        clearing, rounds = (
            (solved(scenario, search=False)[0], 0) if method == "central" else _in_rounds(scenario)
        )
    except NotCleared as error:
        plan = plan.changed(failure=error.outcome.reason, rounds=error.outcome.rounds)
    else:
        accounts = [one for one in clearing.accounts if not scenario.stands_in(one.agent)]
        sales = np.array(Sales.of(scenario, clearing.trades))
        plan = plan.changed(
            rounds=rounds,
            set_points={one.agent.id: _set_points(one, scenario, end) for one in accounts},
            scheduled=[list(map(tuple, one.injection[:end].tolist())) for one in accounts],
            network_price=[one.network_price[:end, 0].tolist() for one in accounts],
            sales=sales[:, sales[2] < end].tolist(),
        )
    with replacing(file) as text:
        text.write(plan.model_dump_json())
    return plan


def _in_rounds(scenario: MarketScenario) -> tuple[Clearing, int]:
    if "gap" not in scenario.market.model_fields_set:
        scenario = scenario.model_copy(
            update={"market": scenario.market.model_copy(update={"gap": FORECAST_GAP})}
        )
    with tempfile.TemporaryDirectory(prefix="peerwatt-replay-") as folder:
        record = execute(
            cast(scenario), scenario.runtime, folder=Path(folder), seed=0, faults=(), simulate=True
        )
    if record.interrupted:
        raise KeyboardInterrupt
    outcome, clearing = clear(scenario, record)
    if (outcome := held_to_all(outcome, record)).status != "converged":
        raise NotCleared(outcome)
    return clearing, outcome.rounds


def _set_points(account: Account, scenario: MarketScenario, end: int) -> dict[str, Columns]:
    planned = {name: device.columns for name, device in account.devices.items()}
    return dict(set_points(account.agent, scenario, planned, account.network_price[:, 0], end))
