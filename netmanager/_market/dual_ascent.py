"""Ullah and Park's network manager, (29b) and (31): one multiplier a limit, raised while the limit is broken.

    multiplier ← max(0, multiplier + step · excess)        price = Σ multiplier · slope

Excess and slopes come from an AC power flow. With A the slopes of the limits in play and s an agent's
typical kW for a unit of price, a limit's step is gain / (s · Σ |A Aᵀ|) over its row: the largest that
cannot overshoot if agents respond so. They keep their true response private, so each gain grows while its
limit's excess keeps its sign, and is cut when the sign flips.
"""

import numpy as np
from numpy.typing import NDArray

from peerwatt.netmanager._market.prices import BusPrices
from peerwatt.netmanager._powerflow import Flow, PowerFlow, PowerFlowError, background
from peerwatt.netmanager._sensitivity import Sensitivity
from peerwatt.protocol._market import Terms
from peerwatt.protocol._program import Floats
from peerwatt.scenario._common import FeederSection

_VOLTAGE_WEIGHT = 10.0
_GROWTH, _CUT = 1.1, 0.5
_LEAST_GAIN, _FIRST_GAIN, _MOST_GAIN = 0.05, 0.3, 30.0
_LEAD = 1.0


class DualAscent:
    """Arrays of limits are [intervals, buses over + buses under + lines]."""

    def __init__(self, section: FeederSection, terms: Terms, bus: NDArray[np.intp]) -> None:
        self._section, self._terms, self._bus = section, terms, bus
        self._power_flow, self._sensitivity = PowerFlow(section.network), Sensitivity(section.network)
        self._background = np.stack(background(section, terms.intervals), axis=1)
        self._buses = buses = len(section.network.buses)
        self.price, self.penalty, self.target = np.zeros((3, len(bus), terms.intervals, 2))
        self.bus_prices = BusPrices.zeros(self._background.shape)
        limits = terms.intervals, 2 * buses + len(section.network.closed_lines)
        self._multipliers, self._excess = np.zeros(limits), np.zeros(limits)
        self._gain = np.full(limits, _FIRST_GAIN)
        self._solved = False

    def step(self, injections: Floats, active: NDArray[np.bool_]) -> None:
        flow = self._flow(injections)
        excess = self._excess_of(flow)
        priced, in_play = self._multipliers > 0, self._in_play(excess)
        gain = self._gain * np.where(excess * self._excess > 0, _GROWTH, _CUT)
        self._gain = np.where(
            priced, np.clip(gain, _LEAST_GAIN, _MOST_GAIN), np.minimum(self._gain, _FIRST_GAIN)
        )
        self._ahead = excess + _LEAD * priced * (excess - self._excess)
        self._excess, self.target = excess, injections
        self.bus_prices = BusPrices.zeros(self._background.shape)
        for interval in np.flatnonzero(in_play.any(axis=1)):
            self._ascend(int(interval), flow, np.flatnonzero(in_play[interval]), self._bus[active])
        self.price = self.bus_prices.total.transpose(2, 0, 1)[self._bus]

    def holds(self, injections: Floats) -> bool:
        """Whether the limits hold in AC, and next to nothing is charged for a limit with room to spare."""
        tolerance, multipliers = self._terms.tolerance, self._multipliers
        unearned = float((multipliers * np.abs(self._excess)).sum())
        money = self._terms.price_scale * float(np.abs(injections[..., 0]).sum())
        return self._solved and self._excess.max() <= tolerance and unearned <= 0.3 * tolerance * money

    def _in_play(self, excess: Floats) -> NDArray[np.bool_]:
        """The limits that have a price, and the worst broken one of each kind.

        Neighbours of a broken limit break with it, and their multipliers would only have to drain again.
        """
        kinds = np.split(excess, [self._buses, 2 * self._buses], axis=1)
        worst = np.hstack([kind == kind.max(axis=1, keepdims=True, initial=0) for kind in kinds])
        return np.asarray((self._multipliers > 0) | (worst & (excess > 0)))

    def _ascend(self, interval: int, flow: Flow, limits: NDArray[np.intp], steered: NDArray[np.intp]) -> None:
        slopes, is_line = self._slopes(interval, flow, limits), limits >= 2 * self._buses
        felt = slopes[:, :, steered].reshape(len(limits), -1)
        response = np.abs(felt @ felt.T).sum(axis=1) * self._terms.power_scale / self._terms.price_scale
        step = np.divide(
            self._gain[interval, limits], response, out=np.zeros(len(limits)), where=response > 0
        )
        multipliers = self._multipliers[interval]
        multipliers[limits] = np.maximum(multipliers[limits] + step * self._ahead[interval, limits], 0)
        self.bus_prices.voltage[interval] = np.tensordot(multipliers[limits] * ~is_line, slopes, 1)
        self.bus_prices.congestion[interval] = np.tensordot(multipliers[limits] * is_line, slopes, 1)

    def _slopes(self, interval: int, flow: Flow, limits: NDArray[np.intp]) -> Floats:
        """[limits, 2, buses]"""
        voltages, lines = limits[limits < 2 * self._buses], limits[limits >= 2 * self._buses]
        at = self._sensitivity.at(flow.voltage[interval], voltages % self._buses, lines - 2 * self._buses)
        side = _VOLTAGE_WEIGHT * np.where(voltages < self._buses, 1, -1)
        along = np.sign(at.current_now).conj()
        return np.concatenate([side[:, None, None] * at.voltage, (along[:, None, None] * at.current).real])

    def _excess_of(self, flow: Flow) -> Floats:
        magnitude, slack = np.abs(flow.voltage), self._power_flow.branches.slack
        over, under = magnitude - self._section.v_max_pu, self._section.v_min_pu - magnitude
        over[:, slack] = under[:, slack] = -1
        return np.hstack([_VOLTAGE_WEIGHT * over, _VOLTAGE_WEIGHT * under, np.nan_to_num(flow.loading) - 1])

    def _flow(self, injections: Floats) -> Flow:
        """Where these injections have no power flow, a share of them shows which limits are broken."""
        total = self._background.copy()
        np.add.at(total.transpose(2, 0, 1), self._bus, injections)
        for attempt in range(60):
            try:
                flow = self._power_flow.solve(total[:, 0], total[:, 1])
            except PowerFlowError as error:
                total[list(error.intervals)] /= 2
            else:
                self._solved = attempt == 0
                return flow
        raise PowerFlowError((0,), "not even the empty feeder has one")
