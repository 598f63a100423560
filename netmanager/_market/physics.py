"""The power flow by which a market's limits are judged: the balanced equivalent, or each phase."""

import numpy as np

from peerwatt.netmanager._market.by_phase import PhasePowerFlow
from peerwatt.netmanager._powerflow import PowerFlow, background
from peerwatt.netmanager._sensitivity import Sensitivity
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.schema import MarketFeeder


class Physics:
    """Arrays are over the feeder's `points`."""

    def __init__(self, section: MarketFeeder, intervals: int) -> None:
        self._section = section
        self.judge: PowerFlow
        self.background: Floats
        """[2, intervals, points]: the kW and the kvar that are on the feeder besides the agents'."""
        if section.by_phase:
            self.judge = judge = PhasePowerFlow(section)
            self.background = judge.background(intervals)
        else:
            self.judge = PowerFlow(section.network)
            self.background = np.stack(background(section, intervals))

    def steering(self) -> tuple[PowerFlow, Sensitivity | PhasePowerFlow]:
        """A power flow to solve in every round, and its derivatives."""
        if isinstance(self.judge, PhasePowerFlow):
            quick = self.judge.quick()
            return quick, quick
        return self.judge, Sensitivity(self._section.network)
