"""The power flow by which a market's limits are judged: the balanced equivalent, or each phase."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from peerwatt.netmanager._market.by_phase import PhasePowerFlow, PhaseSteering
from peerwatt.netmanager._powerflow import PowerFlow, background
from peerwatt.netmanager._sensitivity import Gradients, Sensitivity
from peerwatt.protocol._program import Complexes, Floats, Indices
from peerwatt.scenario._market.schema import MarketFeeder

Slopes = Callable[[Complexes, ArrayLike, ArrayLike], Gradients]
"""As `Sensitivity.at`, with no loss."""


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
        for one in section.unsteered:
            self.background[0, :, section.point(one.bus, one.phase)] += one.kw
        self.by_interval = np.stack(tuple(self.background), axis=1)
        """The same, as [intervals, 2, points]."""

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """Of the balanced equivalent."""
        return Sensitivity(self._section.network)

    def powered(self, points: ArrayLike) -> Indices:
        """These points and those of the background, in rising order."""
        return np.union1d(points, np.flatnonzero(self.background.any(axis=(0, 1))))

    def steering(self, points: Indices) -> tuple[PowerFlow, Slopes]:
        """A power flow to solve in every round, and its derivatives, if only these points are powered."""
        if isinstance(self.judge, PhasePowerFlow):
            steering = PhaseSteering(self._section, self.judge.phases, points)
            return steering, steering.at

        def slopes(voltage: Complexes, buses: ArrayLike, lines: ArrayLike) -> Gradients:
            at = self.sensitivity.at(voltage, buses, lines, loss=False)
            return Gradients(
                at.voltage[..., points], at.current[..., points], at.current_now, at.loss[:, points]
            )

        return self.judge, slopes
