"""The result tables of a day, and its figures as `summary.json` holds them."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from peerwatt.feeder._model import PHASES
from peerwatt.netmanager._phases.book import rounding_kw
from peerwatt.netmanager._phases.flow import PhaseFlow, feeder_of
from peerwatt.outcome._phases.day import AgentDay, Day, unbalance
from peerwatt.outcome._scheme import Table
from peerwatt.protocol._program import Floats

DEVICES, PRELIMINARY = "devices.csv", "preliminary.csv"

_NOTHING_KW = 1e-6
_Rows = Iterator[dict[str, Any]]


def tables(day: Day) -> dict[str, Table]:
    made = {
        "phases.csv": _table(_phases(day)),
        "balance.csv": _table(_balance(day)),
        "changes.csv": _table(_changes(day), "interval", "agent", "phase", "change_kw", "signal", "bonus"),
        "resources.csv": _table(resources(day), "interval", "kind", "flexibility_kwh", "bonus"),
        "schedule.csv": _table(_schedule(day)),
        DEVICES: _table(_devices(day, final=True)),
        PRELIMINARY: _table(_devices(day, final=False)),
        "bills.csv": _table(_bills(day)),
    }
    if day.ledger.stages:
        made["forward.csv"] = _table(
            _forward(day), "interval", "agent", "phase", "change_kw", "signal", "bonus", "agreed_in"
        )
    if isinstance(day.flows, tuple):
        made["network.csv"] = _table(_network(day, *day.flows))
    return made


def _table(rows: _Rows, *columns: str) -> Table:
    """The columns of a table that may be empty are named beforehand."""
    listed = list(rows)
    names = tuple(dict.fromkeys([*columns, *(name for row in listed for name in row)]))
    return Table(names, [[row.get(name) for name in names] for row in listed])


def _phases(day: Day) -> _Rows:
    arrays = {"before_kw": day.before_kw, "scheduled_kw": day.scheduled_kw, "after_kw": day.after_kw}
    arrays["signal"] = day.ledger.signals
    if day.ledger.stages:
        arrays["forward_signal"] = day.ledger.forward_signals
    for interval, phase in np.ndindex(day.after_kw.shape):
        yield {"interval": interval, "phase": PHASES[phase]} | {
            name: values[interval, phase] for name, values in arrays.items()
        }


def _balance(day: Day) -> _Rows:
    columns: dict[str, Any] = {
        "rounds": day.ledger.rounds,
        "mean_before_kw": day.before_kw.mean(axis=1),
        "mean_after_kw": day.after_kw.mean(axis=1),
        "unbalance_before": unbalance(day.before_kw),
        "unbalance_after": unbalance(day.after_kw),
        "remainder_kw": day.remainder_kw,
        "bonus": sum(day.bonuses.values()),
    }
    if isinstance(day.flows, tuple):
        for when, flow in zip(("before", "after"), day.flows, strict=True):
            columns[f"current_unbalance_{when}"] = flow.current_unbalance
            columns[f"voltage_unbalance_{when}"] = flow.voltage_unbalance
            columns[f"neutral_{when}_a"] = flow.neutral_a
    for interval in range(len(day.after_kw)):
        yield {"interval": interval} | {name: values[interval] for name, values in columns.items()}


def _changes(day: Day) -> _Rows:
    for deal in day.ledger.deals:
        for phase, change, signal in zip(PHASES, deal.change_kw, deal.signal, strict=True):
            if change:
                row = {"interval": deal.interval, "agent": deal.agent, "phase": phase, "change_kw": change}
                yield row | {"signal": signal, "bonus": day.scenario.horizon.hours * max(signal * change, 0)}


def _forward(day: Day) -> _Rows:
    """The changes that are settled at forward signals: those of forward deals, and make-up."""
    for deal, _, moved in day.ledger.steps:
        for (ahead, phase), signal in np.ndenumerate(deal.forward) if deal.forward is not None else ():
            interval = deal.interval + ahead
            if (ahead or deal.uplift is not None) and abs(change := moved[interval, phase]) > _NOTHING_KW:
                row = {"interval": interval, "agent": deal.agent, "phase": PHASES[phase], "change_kw": change}
                yield row | {
                    "signal": signal,
                    "bonus": day.scenario.horizon.hours * signal * change,
                    "agreed_in": deal.interval,
                }


def resources(day: Day) -> _Rows:
    """Each deal's energy and bonus, split by the kinds of device that moved."""
    sums: defaultdict[tuple[int, str], Any] = defaultdict(lambda: np.zeros(2))

    def add(agent: AgentDay, interval: int, drawn: Floats, change_kw: Floats, signal: Floats) -> None:
        if np.isnan(drawn).any():
            sums[interval, "unknown"] += np.abs(change_kw).sum(), signal @ change_kw
            return
        for device, kw in zip(agent.planner.form.devices, drawn, strict=True):
            if abs(kw) > _NOTHING_KW:
                sums[interval, device.kind] += abs(kw), kw * signal @ device.shares

    ledger = day.ledger
    for deal in ledger.deals:
        if deal.uplift is None:
            agent, at = day.agents[deal.agent], deal.interval
            add(agent, at, (agent.scheduled_kw - agent.after.p_kw)[:, at], deal.change_kw, deal.signal)
    for name in dict.fromkeys(deal.agent for deal in ledger.deals if deal.forward is not None):
        agent, moved = day.agents[name], ledger.scheduled_kw[name] - ledger.preliminary_kw[name]
        for at, signal in enumerate(ledger.forward_signals):
            add(agent, at, (agent.before.p_kw - agent.scheduled_kw)[:, at], moved[at], signal)
    for (interval, kind), rates in sorted(sums.items()):
        kwh, bonus = day.scenario.horizon.hours * rates
        yield {"interval": interval, "kind": kind, "flexibility_kwh": kwh, "bonus": bonus}


def _each_agent(day: Day) -> Iterator[tuple[int, str, AgentDay]]:
    for interval in range(day.scenario.horizon.intervals):
        for name, agent in day.agents.items():
            yield interval, name, agent


def _schedule(day: Day) -> _Rows:
    for interval, name, agent in _each_agent(day):
        kva = agent.after.phases_kva[interval]
        yield {
            "interval": interval,
            "agent": name,
            "bus": agent.planner.agent.bus,
            "p_kw": kva.real.sum(),
            "q_kvar": kva.imag.sum(),
            **{f"p_{phase}_kw": kw for phase, kw in zip(PHASES, kva.real, strict=True)},
            "preliminary_kw": agent.before.phases_kva[interval].real.sum(),
        }


def _devices(day: Day, *, final: bool) -> _Rows:
    for interval, name, agent in _each_agent(day):
        dispatch = agent.after if final else agent.before
        for number, device in enumerate(agent.planner.form.devices):
            columns = {"p_kw": dispatch.p_kw[number], "q_kvar": dispatch.q_kvar[number]}
            if final:
                columns["scheduled_kw"] = agent.scheduled_kw[number]
            row = {"interval": interval, "agent": name, "device": device.name, "kind": device.kind}
            values = {key: series[interval] for key, series in (columns | dispatch.columns[number]).items()}
            yield row | {"phase": device.phase} | values


def _bills(day: Day) -> _Rows:
    """Paying is positive, so a bonus is negative."""
    for name, agent in day.agents.items():
        contract = agent.planner.agent.contract
        parts = {
            "p2p": contract.p2p,
            "grid": agent.after.grid_cost,
            "network": contract.network,
            "fees": contract.fees,
            "own_cost": agent.after.own_cost,
            "bonus": -day.bonuses[name].sum(),
        }
        unbalanced = agent.before.cost + contract.p2p + contract.network
        yield {"agent": name, **parts, "total": sum(parts.values()), "preliminary_total": unbalanced}


def _network(day: Day, before: PhaseFlow, after: PhaseFlow) -> _Rows:
    """A bus's loading is that of the most loaded line that ends there."""
    feeder = feeder_of(day.scenario)
    loading = np.full(after.voltage_pu.shape, np.nan)
    for number, line in enumerate(feeder.closed_lines):
        bus = feeder.index[line.to_bus]
        loading[:, bus] = np.fmax(loading[:, bus], after.loading[:, number])
    for place in np.ndindex(loading.shape):
        interval, bus, phase = place
        yield {
            "interval": interval,
            "bus": feeder.buses[bus].id,
            "phase": PHASES[phase],
            "voltage_before_pu": before.voltage_pu[place],
            "voltage_pu": after.voltage_pu[place],
            "loading": loading[place],
        }


def figures(day: Day) -> dict[str, Any]:
    before = sum(agent.before.cost for agent in day.agents.values())
    after = sum(agent.after.cost for agent in day.agents.values())
    ledger = day.ledger
    signals = np.abs(
        np.where(ledger.signals.any(axis=1, keepdims=True), ledger.signals, ledger.forward_signals)
    )
    ahead = {"forward_rounds": sum(stage["rounds"] for stage in ledger.stages)} if ledger.stages else {}
    return {
        **ahead,
        "rounds": day.ledger.data["rounds"],
        "total_cost": after,
        "preliminary_cost": before,
        "rescheduling_cost": after - before,
        "bonus": float(sum(earned.sum() for earned in day.bonuses.values())),
        "kappa": day.band.kappa,
        "max_unbalance_before": _largest(unbalance(day.before_kw)),
        "max_unbalance_after": _largest(unbalance(day.after_kw)),
        "max_spread_before_kw": _largest(np.ptp(day.before_kw, axis=1)),
        "max_spread_after_kw": _largest(np.ptp(day.after_kw, axis=1)),
        "unbalanced_intervals_before": [
            n for n, kw in enumerate(day.before_kw) if day.band.excess(kw) > rounding_kw(kw)
        ],
        "unbalanced_intervals": np.flatnonzero(day.remainder_kw).tolist(),
        "max_remainder_kw": _largest(day.remainder_kw),
        "rounds_per_interval": float(np.mean(day.ledger.rounds)),
        "mean_signal": float(signals.mean()),
        "max_signal": _largest(signals),
        **_shares(day),
        **_network_figures(day),
    }


def _largest(values: Floats) -> float | None:
    return None if np.isnan(values).all() else float(np.nanmax(values))


def _shares(day: Day) -> dict[str, Any]:
    sums: dict[str, Any] = {"flexibility_kwh": Counter(), "bonus": Counter()}
    for row in resources(day):
        for name, by_kind in sums.items():
            by_kind[row["kind"]] += float(row[name])
    shares = {
        name: {kind: value / (by_kind.total() or 1.0) for kind, value in sorted(by_kind.items())}
        for name, by_kind in sums.items()
    }
    return {
        "flexibility_kwh": float(sums["flexibility_kwh"].total()),
        "flexibility_shares": shares["flexibility_kwh"],
        "bonus_shares": shares["bonus"],
    }


def _network_figures(day: Day) -> dict[str, Any]:
    if not isinstance(day.flows, tuple):
        return {}
    found = {}
    for when, flow in zip(("before", "after"), day.flows, strict=True):
        found[f"max_current_unbalance_{when}"] = _largest(flow.current_unbalance)
        found[f"max_voltage_unbalance_{when}"] = _largest(flow.voltage_unbalance)
    if day.scenario.feeder:
        after = day.flows[1]
        found["min_voltage_pu"] = float(after.voltage_pu.min())
        found["max_voltage_pu"] = _largest(after.voltage_pu)
        found["max_loading"] = _largest(after.loading)
    return found
