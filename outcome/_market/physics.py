"""A schedule on the feeder, as an AC power flow sees it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from peerwatt.netmanager._powerflow import (
    LOADING_TOLERANCE,
    VOLTAGE_TOLERANCE_PU,
    Flow,
    PowerFlow,
    background,
)
from peerwatt.outcome._market.accounts import Account
from peerwatt.protocol._program import Floats
from peerwatt.scenario._common import FeederSection
from peerwatt.scenario._feeder import Line
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._values import spread


def line_name(line: Line) -> str:
    return f"{line.from_bus}-{line.to_bus}"


def bus_injections(feeder: FeederSection, intervals: int, accounts: Iterable[Account]) -> Floats:
    """[2, intervals, buses]: these agents' kW and kvar, with the feeder's background."""
    total = np.stack(background(feeder, intervals))
    for account in accounts:
        total[:, :, feeder.network.index[str(account.agent.bus)]] += account.injection.T
    return total


def loss_cost(scenario: MarketScenario, flow: Flow) -> float:
    """What the lines' losses cost the market: nothing, unless its manager prices them."""
    horizon = scenario.horizon
    return horizon.hours * float(spread(scenario.loss_price or 0.0, horizon.intervals) @ flow.loss_kw)


@dataclass(frozen=True)
class FeederState:
    feeder: FeederSection
    flow: Flow

    @property
    def figures(self) -> dict[str, float]:
        voltage = np.abs(self.flow.voltage)
        return {
            "min_voltage_pu": float(voltage.min()),
            "max_voltage_pu": float(voltage.max()),
            "max_loading": float(np.nan_to_num(self.flow.loading).max(initial=0)),
        }

    def breaches(self) -> list[str]:
        """The worst breach of each kind of limit."""
        network, found = self.feeder.network, []
        voltage = np.abs(self.flow.voltage)
        voltage[:, network.index[network.slack]] = np.nan
        for limit, sign in ((self.feeder.v_min_pu, -1), (self.feeder.v_max_pu, 1)):
            beyond = np.nan_to_num(sign * (voltage - limit))
            interval, bus = np.unravel_index(beyond.argmax(), beyond.shape)
            if beyond[interval, bus] > VOLTAGE_TOLERANCE_PU:
                where = f"bus {network.buses[bus].id} is at {voltage[interval, bus]:.4f} pu"
                found.append(f"{where} in interval {interval}, against a limit of {limit:g}")
        loading = np.nan_to_num(self.flow.loading)
        if loading.max(initial=0) > 1 + LOADING_TOLERANCE:
            interval, line = np.unravel_index(loading.argmax(), loading.shape)
            name = line_name(network.closed_lines[line])
            found.append(f"line {name} carries {loading.max():.1%} of its rating in interval {interval}")
        return found


def feeder_state(feeder: FeederSection, intervals: int, accounts: Iterable[Account]) -> FeederState:
    return FeederState(feeder, PowerFlow(feeder.network).solve(*bus_injections(feeder, intervals, accounts)))
