"""Expected energy not supplied and expected curtailment, from historic errors with no assumed distribution.

With net-demand errors e and reserve R, the expected shortage is mean max(e − R, 0), and the expected
curtailment is the same for −e. Each is convex in R, so its chords bound it from above.
"""

import cvxpy as cp
import numpy as np

from peerwatt.devices._load import Load
from peerwatt.devices._renewable import Renewable
from peerwatt.protocol._program import Floats
from peerwatt.scenario._microgrids.schema import Party, Risk
from peerwatt.schema._values import spread


def split_history(risk: Risk) -> tuple[Risk, Floats]:
    """The risk with only the days to fit on, and the net-demand errors of those held out."""

    def fitted(tables: tuple[tuple[tuple[float, ...], ...], ...]) -> tuple[object, ...]:
        return tuple(tuple(row for day, row in enumerate(table) if day % 3 != 2) for table in tables)

    kept = {"demand_errors": fitted(risk.demand_errors), "generation_errors": fitted(risk.generation_errors)}
    return risk.model_copy(update=kept), net_errors(risk)[2::3]


def net_errors(risk: Risk) -> Floats:
    """[days, intervals]: actual less forecast net demand, in kW."""
    return np.asarray(np.sum(risk.demand_errors, axis=0) - np.sum(risk.generation_errors, axis=0))


def forecasts(party: Party, intervals: int) -> tuple[Floats, Floats]:
    """[intervals, buses]: forecasts of inflexible demand, and of PV, wind and background generation."""
    network = party.feeder.network
    demand = np.outer(spread(party.feeder.background_load, intervals), [bus.p_kw for bus in network.buses])
    generation = spread(party.feeder.background_generation, intervals)
    renewable = np.outer(generation, [bus.gen_kw for bus in network.buses])
    for _, _, spec in party.devices():
        if isinstance(spec, Load | Renewable):
            (demand if isinstance(spec, Load) else renewable)[:, network.index[spec.bus]] += spec.kw
    return np.maximum(demand, 0), np.maximum(renewable, 0)


def error_shares(party: Party, intervals: int) -> Floats:
    """[intervals, buses]: a party's error falls on its buses by the sizes of their forecasts."""
    weights = sum(forecasts(party, intervals), np.array(1e-12))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def chords(errors: Floats, segments: int) -> tuple[Floats, Floats]:
    """Slopes and intercepts [segments, intervals] of the expected excess of the errors over a reserve.

    The breaks lie at quantiles of the positive errors, closer together in the tail, where reserves end up.
    """
    shares = 1 - np.linspace(1, 0, segments + 1)[1:] ** 2
    breaks = np.zeros((segments + 1, errors.shape[1]))
    for interval, column in enumerate(errors.T):
        if (column > 0).any():
            breaks[1:, interval] = np.quantile(column[column > 0], shares, method="inverted_cdf")
    excess = np.maximum(errors[:, None] - breaks, 0).mean(axis=0)
    widths = np.diff(breaks, axis=0)
    distinct = widths > 1e-9 * breaks[-1]
    slopes = np.divide(np.diff(excess, axis=0), widths, out=np.zeros_like(widths), where=distinct)
    return slopes, np.where(distinct, excess[:-1] - slopes * breaks[:-1], 0.0)


def expected_excess(errors: Floats, reserve: cp.Expression, segments: int) -> cp.Expression:
    """[intervals], in kW."""
    pieces = zip(*chords(errors, segments), strict=True)
    return cp.maximum(0, *(cp.multiply(slope, reserve) + intercept for slope, intercept in pieces))
