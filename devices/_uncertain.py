"""Distributionally robust PV and wind (Aghamohammadi et al., II-C).

The owner commits a power x and pays h · penalty · (x − ζ)² when the plant could give ζ. Each interval is
hedged by itself against every distribution on [low, high] within a Wasserstein radius of its samples.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field, PositiveFloat

from peerwatt.devices._model import DeviceModel
from peerwatt.protocol._program import Floats
from peerwatt.schema._rules import KW_RANGE, Finding, Findings, Rules, first_excess
from peerwatt.schema._values import Horizon, Samples, Section, Series, spread

if TYPE_CHECKING:
    import cvxpy as cp


MIN_SAMPLES = 5


class Uncertainty(Section):
    """Makes the committed output a decision, with a penalty on missing it."""

    samples: Samples
    """Historic output in kW, one row a day."""
    penalty: PositiveFloat
    """Cost an hour of each (committed kW − actual kW)²."""
    confidence: Annotated[float, Field(gt=0, lt=1)] = 0.95
    """Confidence that the true distribution lies in the Wasserstein ball."""
    method: Literal["light", "exact", "sample_average", "worst_case"] = "light"
    """The light or the exact distributionally robust form, or one of two simpler rules."""
    min_kw: Series | None = None
    """Lower end of the support. By default the least sample of each interval."""
    max_kw: Series | None = None
    """Upper end of the support. By default the greatest sample of each interval."""

    def _enough_samples(self, _: object) -> Findings:
        if (count := len(self.samples)) < MIN_SAMPLES:
            message = f"too few samples: there are {count}, and at least {MIN_SAMPLES} are needed"
            yield Finding(("samples",), message, "Give more days, or remove the uncertainty table")

    def _samples_in_support(self, _: object) -> Findings:
        bounds = (("0", 0, False), ("min_kw", self.min_kw, False), ("max_kw", self.max_kw, True))
        for name, bound, upper in bounds:
            for number, sample in enumerate(self.samples):
                if excess := first_excess(sample, bound) if upper else first_excess(bound, sample):
                    value, side = (excess[0], "above") if upper else (excess[1], "below")
                    message = f"sample {number} is outside the support: {value:g} is {side} {name}{excess[2]}"
                    yield Finding(
                        ("samples",), message, "Correct the sample" + f", or widen {name}" * (name != "0")
                    )
                    break

    rules: ClassVar[Rules] = (_enough_samples, _samples_in_support, *KW_RANGE)


def wasserstein_radius(samples: Floats, confidence: float) -> Floats:
    """ε = D · sqrt(ln(1 / (1 − β)) / N) for each column, with D from (14).

    D = 2 min over λ > 0 of sqrt((1 + ln mean exp(λ d²)) / 2λ), where d is a sample's distance from the
    mean. The function is smooth and has one minimum, which a fine logarithmic grid finds.
    """
    squares = (samples - samples.mean(axis=0)) ** 2
    largest = squares.max(axis=0)
    below_largest = squares / np.where(largest > 0, largest, 1.0) - 1
    best = np.ones(samples.shape[1])  # the limit as λ grows without bound
    for rate in np.geomspace(0.5, 500, 120):
        log_mean_exp = rate + np.log(np.exp(rate * below_largest).mean(axis=0))
        best = np.minimum(best, (1 + log_mean_exp) / rate)
    radius: Floats = 2 * np.sqrt(best * largest / 2) * np.sqrt(-np.log1p(-confidence) / len(samples))
    return radius


def support(spec: Uncertainty) -> tuple[Floats, Floats]:
    samples = np.array(spec.samples)
    intervals = samples.shape[1]
    low = samples.min(axis=0) if spec.min_kw is None else spread(spec.min_kw, intervals)
    high = samples.max(axis=0) if spec.max_kw is None else spread(spec.max_kw, intervals)
    return low, high


def committed_renewable(spec: Uncertainty, forecast: Floats, horizon: Horizon) -> DeviceModel:
    """0 ≤ x ≤ high, at the cost of the expected squared miss that `spec.method` assumes."""
    import cvxpy as cp

    samples = np.array(spec.samples)
    low, high = support(spec)
    radius = wasserstein_radius(samples, spec.confidence)
    committed = cp.Variable(horizon.intervals)
    decisions = {"output_kw": committed}
    idle = {"output_kw": forecast}
    constraints = [committed >= 0, committed <= high]
    middle, half_width = (low + high) / 2, (high - low) / 2

    if spec.method == "worst_case":
        # max((x − low)², (x − high)²), expanded so that it stays a quadratic programme.
        miss = _squared_distance(committed, middle) + 2 * half_width @ cp.abs(committed - middle)
        miss += half_width @ half_width
    elif spec.method == "exact":
        slope = cp.Variable(horizon.intervals)
        decisions["wasserstein_slope_kw"] = slope
        idle["wasserstein_slope_kw"] = half_width + np.abs(idle["output_kw"] - middle)
        constraints += [slope >= 0, slope <= high]
        miss = _exact_miss(committed, slope, samples, radius, low, high)
    else:
        miss = _squared_distance(committed, samples.mean(axis=0)) + samples.var(axis=0).sum()
        if spec.method == "light":
            # (18): the multiplier is the steepest slope of the squared miss over the support.
            miss += 2 * radius @ cp.abs(committed - middle) + 2 * radius @ half_width
    return DeviceModel(
        p=committed,
        q=np.zeros(horizon.intervals),
        cost=horizon.hours * spec.penalty * miss,
        constraints=constraints,
        decisions=decisions,
        idle=idle,
    )


def _squared_distance(x: cp.Variable, centre: Floats) -> cp.Expression:
    """‖x − centre‖², written so that the compiled problem needs no further variable."""
    import cvxpy as cp

    return cp.sum_squares(x) - 2 * centre @ x + centre @ centre


def _exact_miss(
    x: cp.Variable, slope: cp.Variable, samples: Floats, radius: Floats, low: Floats, high: Floats
) -> cp.Expression:
    """(16c) with λ = 2 · slope. Its three bounds share the term x², and the rest of each is linear."""
    import cvxpy as cp

    count = len(samples)
    every = np.ones((count, 1))
    xs, slopes = (every @ cp.reshape(v, (1, samples.shape[1]), order="C") for v in (x, slope))
    unit = max(float(high.max()), 1e-9)  # keeps the solver's own variables in kW

    def moved_to(point: Floats) -> cp.Expression:
        moved = np.abs(point - samples)
        return (point**2 - 2 * cp.multiply(point, xs) - 2 * cp.multiply(moved, slopes)) / unit

    worst = cp.maximum(moved_to(samples), moved_to(every * low), moved_to(every * high))
    return cp.sum_squares(x) + 2 * radius @ slope + unit / count * cp.sum(worst)
