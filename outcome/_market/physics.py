"""A schedule on the feeder, as an AC power flow sees it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from peerwatt.feeder._model import PHASES, Line
from peerwatt.feeder._wiring import Wiring
from peerwatt.netmanager._market.physics import Physics
from peerwatt.netmanager._powerflow import LOADING_TOLERANCE, VOLTAGE_TOLERANCE_PU, Flow
from peerwatt.outcome._market.accounts import Account
from peerwatt.protocol._program import Flags, Floats
from peerwatt.scenario._market.schema import MarketFeeder, MarketScenario
from peerwatt.schema._values import spread
from peerwatt.schema._wording import listing


def line_name(line: Line) -> str:
    return f"{line.from_bus}-{line.to_bus}"


def point_name(feeder: MarketFeeder, point: int) -> str:
    bus, phase = feeder.points[point]
    return f"bus {bus}" + f", phase {phase}" * bool(phase)


def wire_name(feeder: MarketFeeder, wire: int) -> str:
    line, phase = divmod(wire, 3 if feeder.by_phase else 1)
    return f"line {line_name(feeder.network.closed_lines[line])}" + f", phase {PHASES[phase]}" * bool(
        feeder.by_phase
    )


def with_accounts(background: Floats, feeder: MarketFeeder, accounts: Iterable[Account]) -> Floats:
    """[2, intervals, points]: with these agents' kW and kvar added."""
    total = background.copy()
    for account in accounts:
        total[:, :, feeder.point(account.agent.bus, account.agent.phase)] += account.injection.T
    return total


def loss_cost(scenario: MarketScenario, flow: Flow) -> float:
    """What the lines' losses cost the market: nothing, unless its manager prices them."""
    horizon = scenario.horizon
    return horizon.hours * float(spread(scenario.loss_price or 0.0, horizon.intervals) @ flow.loss_kw)


@dataclass(frozen=True)
class FeederState:
    feeder: MarketFeeder
    flow: Flow
    limited: Flags
    """The points whose voltage has limits."""

    @property
    def figures(self) -> dict[str, float]:
        voltage = np.abs(self.flow.voltage)
        slack = voltage[:, self.feeder.point(self.feeder.network.slack, None)]
        voltage, unbalance = np.c_[slack, voltage[:, self.limited]], self.flow.unbalance
        return {
            "min_voltage_pu": float(voltage.min()),
            "max_voltage_pu": float(voltage.max()),
            "max_loading": float(np.nan_to_num(self.flow.loading).max(initial=0)),
            **({} if unbalance is None else {"max_unbalance": float(unbalance.max())}),
        }

    def breaches(self) -> list[str]:
        """The worst breach of each kind of limit."""
        feeder, found = self.feeder, []
        voltage = np.where(self.limited, np.abs(self.flow.voltage), np.nan)
        for limit, sign in ((feeder.v_min_pu, -1), (feeder.v_max_pu, 1)):
            beyond = np.nan_to_num(sign * (voltage - limit))
            interval, point = divmod(int(beyond.argmax()), beyond.shape[1])
            if beyond[interval, point] > VOLTAGE_TOLERANCE_PU:
                where = f"{point_name(feeder, point)} is at {voltage[interval, point]:.4f} pu"
                found.append(f"{where} in interval {interval}, against a limit of {limit:g}")
        loading = np.nan_to_num(self.flow.loading)
        if loading.max(initial=0) > 1 + LOADING_TOLERANCE:
            interval, wire = divmod(int(loading.argmax()), loading.shape[1])
            name = wire_name(feeder, wire)
            found.append(f"{name} carries {loading.max():.1%} of its rating in interval {interval}")
        most, unbalance = feeder.max_unbalance, self.flow.unbalance
        if most and unbalance is not None and unbalance.max() > most * (1 + LOADING_TOLERANCE):
            interval, bus = divmod(int(unbalance.argmax()), unbalance.shape[1])
            where = f"bus {feeder.network.buses[bus].id} has an unbalance of {unbalance.max():.2%}"
            found.append(f"{where} in interval {interval}, against a limit of {most:.2%}")
        return found


def feeder_state(feeder: MarketFeeder, intervals: int, accounts: Iterable[Account]) -> FeederState:
    physics = Physics(feeder, intervals)
    flow = physics.judge.solve(*with_accounts(physics.background, feeder, accounts))
    return FeederState(feeder, flow, physics.judge.limited)


def phase_warnings(scenario: MarketScenario) -> list[str]:
    """Where the verdict on the limits says less about single phases than a reader would think."""
    if (feeder := scenario.feeder) is None:
        return []
    network, unchecked = (
        feeder.network,
        "The limits are judged on the balanced equivalent, and one phase may break them",
    )
    if feeder.by_phase:
        wiring, single = Wiring(network), [str(one.bus) for one in scenario.agent if one.phase in PHASES]
        return [*wiring.assumptions(feeder.line_zero_sequence_ratio, single), *wiring.doubts]
    if feeder.by_phase is None and scenario.wants_phases:
        return [
            f"{unchecked}: the three-phase model cannot represent {listing(scenario.phase_obstacles(), 3)}."
        ]
    if feeder.by_phase is None and any(bus.shares("load") or bus.shares("gen") for bus in network.buses):
        return [f"{unchecked}: the feeder has single-phase loads or plants, but no agent has a phase."]
    return []
