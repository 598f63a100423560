"""Whether a schedule keeps its devices' rules, and holds in the AC power flow of the joined network."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from peerwatt.devices._model import value_of
from peerwatt.outcome._microgrids.joined import (
    LOADING_MARGIN,
    MAX_MISMATCH_PU,
    VOLTAGE_MARGIN_PU,
    JoinedFlow,
    JoinedNetwork,
)
from peerwatt.outcome._microgrids.schedule import Schedule
from peerwatt.outcome._scheme import Verdict
from peerwatt.protocol._program import Floats

_DEVICE_MARGIN_PU = 2e-5


def device_failures(schedule: Schedule) -> Iterator[str]:
    margin_kw = _DEVICE_MARGIN_PU * schedule.scenario.base_kva
    for agent, plan in schedule.parties.items():
        for name, device in plan.assets.devices.items():
            if device.on is not None and (between := ~np.isin(value_of(device.on), (0, 1))).any():
                yield f"{name} of {agent} is neither on nor off in interval {between.argmax()}"
            for rule, constraints in {"own": device.model.constraints, **device.rules}.items():
                for constraint in constraints:
                    if (excess := _excess(constraint)).max() > margin_kw:
                        at = excess.argmax() if excess.size > 1 else len(plan.root_voltage_pu) - 1
                        yield f"{name} of {agent} breaks its {rule} limit in interval {at}"
                        break
        for limit in plan.assets.limits:
            if (excess := value_of(limit.excess)).max() > margin_kw:
                yield f"{agent} is {excess.max():.4g} kW past {limit.name} in interval {excess.argmax()}"


def _excess(constraint: cp.Constraint) -> Floats:
    if isinstance(constraint, cp.SOC):  # whose own `violation` divides by zero at the cone's tip
        radius, vectors = map(value_of, constraint.args)
        return np.asarray(np.linalg.norm(vectors, axis=0) - radius)
    return np.atleast_1d(constraint.violation())


def network_verdict(schedule: Schedule) -> Verdict:
    network = JoinedNetwork(schedule)
    flow = network.solve(network.scheduled_kva)
    size = np.abs(flow.voltage[0])
    if (unsolved := np.isnan(size).any(axis=1)).any():
        failure = f"the AC power flow has no solution in interval {unsolved.argmax()}"
        return Verdict({"max_imbalance_kw": None}, [failure])
    base_kva = schedule.scenario.base_kva
    imbalances = dict(_imbalances(schedule, network, flow))
    figures = {
        "max_imbalance_kw": max(float(kva.max()) for kva in imbalances.values()),
        "mismatch_pu": schedule.mismatch_pu,
        "min_voltage_pu": float(size.min()),
        "max_voltage_pu": float(size.max()),
        "max_loading": None if np.isnan(flow.loading).all() else float(np.nanmax(flow.loading)),
    }
    # Each tie-line's mismatch ends up at the slack bus.
    allowed_kva = MAX_MISMATCH_PU * base_kva * max(1, len(schedule.ties) / 4)
    failures = [
        f"in the AC power flow, {place} is {kva.max():.4g} kVA off its schedule in interval {kva.argmax()}"
        for place, kva in imbalances.items()
        if kva.max() > allowed_kva
    ]
    if schedule.mismatch_pu >= MAX_MISMATCH_PU:
        failures.append(f"the ends of a tie-line are {schedule.mismatch_pu:.3g} pu apart")
    return Verdict(figures, [*failures, *_tie_voltages(schedule, network, size), *_limits(network, flow)])


def _imbalances(schedule: Schedule, network: JoinedNetwork, flow: JoinedFlow) -> Iterator[tuple[str, Floats]]:
    for name, drawn in flow.slack_kva.items():
        assets = schedule.parties[name].assets
        if assets.brief.grid:
            yield "the substation", np.abs(drawn[0].real - value_of(assets.grid_kw))
        else:
            yield f"the island of {name}", np.abs(drawn[0])
    for tie in schedule.ties:
        place = "the tie-line from {} to {}".format(*tie.line.ends)
        yield place, np.abs(network.sent_kva(flow, tie)[0] - tie.sent_kva)


def _tie_voltages(schedule: Schedule, network: JoinedNetwork, size: Floats) -> Iterator[str]:
    for tie in schedule.ties:
        for end, bus in zip(("from", "to"), network.tie_ends(tie), strict=True):
            if (off := np.abs(size[:, bus] - tie[f"{end}_voltage_pu"])).max() > MAX_MISMATCH_PU:
                place = _bus_name(network, bus)
                amount = f"{off.max():.3g} pu off its schedule"
                yield f"the AC voltage at {place} is {amount} in interval {off.argmax()}"


def _limits(network: JoinedNetwork, flow: JoinedFlow) -> Iterator[str]:
    size, loading = np.abs(flow.voltage[0]), np.nan_to_num(flow.loading[0])
    outside = np.maximum(network.v_min - size, size - network.v_max)
    if outside.max() > VOLTAGE_MARGIN_PU:
        interval, bus = map(int, np.unravel_index(outside.argmax(), outside.shape))
        place = _bus_name(network, bus)
        yield f"the AC voltage at {place} is {size[interval, bus]:.4f} pu in interval {interval}"
    if loading.max(initial=0) > 1 + LOADING_MARGIN:
        interval, line = map(int, np.unravel_index(loading.argmax(), loading.shape))
        place = _bus_name(network, int(network.lines[line].to_bus))
        yield f"the line to {place} is loaded to {loading.max():.1%} in interval {interval}"


def _bus_name(network: JoinedNetwork, bus: int) -> str:
    return "bus {1} of {0}".format(*network.buses[bus])
