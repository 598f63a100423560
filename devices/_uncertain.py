"""Distributionally robust PV and wind (Aghamohammadi et al., II-C).

The owner commits a power x. When the plant could give ζ, it pays h · shortfall_price · max(x − ζ, 0), or the
paper's h · penalty · (x − ζ)², or both. Each interval is hedged by itself against every distribution on
[low, high] within a Wasserstein radius of its samples.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field, PositiveFloat

from peerwatt.devices._model import DeviceModel
from peerwatt.protocol._program import Floats
from peerwatt.schema._rules import KW_RANGE, Finding, Findings, Rules, first_excess, not_negative
from peerwatt.schema._values import Horizon, Samples, Section, Series, spread

if TYPE_CHECKING:
    import cvxpy as cp


MIN_SAMPLES = 5


class Uncertainty(Section):
    """Makes the committed output a decision, with a cost of missing it."""

    errors: Samples | None = None
    """Past errors of the forecast: actual less forecast output in kW, one row a day."""
    samples: Samples | None = None
    """In place of `errors`: past output in kW, one row a day. The day's own forecast is then not used."""
    shortfall_price: Series | None = None
    """Cost of each kWh committed and not delivered. With no `penalty`, by default the owner's buy price."""
    penalty: PositiveFloat | None = None
    """Cost an hour of each (committed kW − actual kW)²."""
    confidence: Annotated[float, Field(gt=0, lt=1)] = 0.95
    """Confidence that the true distribution lies in the Wasserstein ball."""
    method: Literal["light", "exact", "sample_average", "worst_case"] | None = None
    """A robust form, or a simpler rule. By default `light` with a penalty, and else `sample_average`."""
    min_kw: Series | None = None
    """Lower end of the support. By default the least sample of each interval."""
    max_kw: Series | None = None
    """Upper end of the support. By default the greatest sample of each interval."""

    def outputs(self, forecast: Floats) -> Floats:
        """[days, intervals]: what the plant might give. With no forecast, as at night, it gives nothing."""
        if self.errors is None:
            return np.array(self.samples)
        low, high = (
            np.array(kw) for kw in (self.min_kw or 0.0, np.inf if self.max_kw is None else self.max_kw)
        )
        return np.asarray(np.clip((forecast + np.array(self.errors)) * (forecast > 0), low, high))

    def _enough_samples(self, _: object) -> Findings:
        if (self.errors is None) == (self.samples is None):
            message = "is missing" if self.errors is None else "is given beside samples"
            yield Finding(("errors",), message, "Give either errors or samples")
        elif (count := len(self.errors or self.samples or ())) < MIN_SAMPLES:
            message = f"too few samples: there are {count}, and at least {MIN_SAMPLES} are needed"
            key = "samples" if self.errors is None else "errors"
            yield Finding((key,), message, "Give more days, or remove the uncertainty table")

    def _samples_in_support(self, _: object) -> Findings:
        bounds = (("0", 0, False), ("min_kw", self.min_kw, False), ("max_kw", self.max_kw, True))
        for name, bound, upper in bounds:
            for number, sample in enumerate(self.samples or ()):
                if excess := first_excess(sample, bound) if upper else first_excess(bound, sample):
                    value, side = (excess[0], "above") if upper else (excess[1], "below")
                    message = f"sample {number} is outside the support: {value:g} is {side} {name}{excess[2]}"
                    yield Finding(
                        ("samples",), message, "Correct the sample" + f", or widen {name}" * (name != "0")
                    )
                    break

    rules: ClassVar[Rules] = (
        _enough_samples,
        _samples_in_support,
        *KW_RANGE,
        not_negative("shortfall_price"),
    )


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


def support(spec: Uncertainty, samples: Floats) -> tuple[Floats, Floats]:
    intervals = samples.shape[1]
    low = samples.min(axis=0) if spec.min_kw is None else spread(spec.min_kw, intervals)
    high = samples.max(axis=0) if spec.max_kw is None else spread(spec.max_kw, intervals)
    return low, high


def committed_renewable(spec: Uncertainty, forecast: Floats, horizon: Horizon) -> DeviceModel:
    """0 ≤ x ≤ high, at the cost of the expected miss that `spec.method` assumes."""
    import cvxpy as cp

    samples = spec.outputs(forecast)
    committed = cp.Variable(horizon.intervals)
    method = spec.method or ("light" if spec.penalty else "sample_average")
    hedge = _Hedge(method, samples, *support(spec, samples), wasserstein_radius(samples, spec.confidence))
    idle = np.minimum(forecast, hedge.high)
    hedge.decide("output_kw", committed, idle, hedge.high)
    cost = 0.0 if spec.penalty is None else spec.penalty * hedge.squared_miss(committed, idle)
    if spec.shortfall_price is not None:
        cost += spread(spec.shortfall_price, horizon.intervals) @ hedge.shortfall(committed)
    zeros = np.zeros(horizon.intervals)
    return DeviceModel(committed, zeros, horizon.hours * cost, hedge.constraints, hedge.decisions, hedge.idle)


@dataclass
class _Hedge:
    method: str
    samples: Floats
    low: Floats
    high: Floats
    radius: Floats
    decisions: dict[str, cp.Variable] = field(default_factory=dict)
    idle: dict[str, Floats] = field(default_factory=dict)
    constraints: list[cp.Constraint] = field(default_factory=list)

    def decide(self, name: str, variable: cp.Variable, idle: Floats, most: Floats) -> None:
        self.decisions[name], self.idle[name] = variable, idle
        self.constraints += [variable >= 0, variable <= most]

    def squared_miss(self, x: cp.Variable, idle: Floats) -> cp.Expression:
        import cvxpy as cp

        samples, radius = self.samples, self.radius
        middle, half_width = (self.low + self.high) / 2, (self.high - self.low) / 2
        if self.method == "worst_case":
            # max((x − low)², (x − high)²), expanded so that it stays a quadratic programme.
            return (
                _squared_distance(x, middle) + 2 * half_width @ cp.abs(x - middle) + half_width @ half_width
            )
        if self.method == "exact":
            slope = cp.Variable(x.size)
            self.decide("wasserstein_slope_kw", slope, half_width + np.abs(idle - middle), self.high)
            return _exact_miss(x, slope, samples, radius, self.low, self.high)
        miss = _squared_distance(x, samples.mean(axis=0)) + samples.var(axis=0).sum()
        if self.method == "light":
            # (18): the multiplier is the steepest slope of the squared miss over the support.
            miss += 2 * radius @ cp.abs(x - middle) + 2 * radius @ half_width
        return miss

    def shortfall(self, x: cp.Variable) -> cp.Expression:
        """[intervals]: the mean of max(x − ζ, 0), which is the largest of its linear pieces.

        The worst distribution does not depend on x: it moves the lowest samples down to `low`, as far as the
        radius reaches. So the light form and the exact one are the same.
        """
        import cvxpy as cp

        count, ordered = len(self.samples), np.sort(self.samples, axis=0)
        moved = {"sample_average": 0.0, "worst_case": np.inf}.get(self.method, count * self.radius)
        distances = ordered - self.low
        above = np.vstack([np.zeros(x.size), np.cumsum(distances, axis=0)])
        lowered = np.divide(moved - above[:-1], distances, out=np.ones_like(distances), where=distances > 0)
        masses = np.maximum(np.arange(count + 1)[:, None], lowered.clip(0, 1).sum(axis=0))
        every = np.ones((count + 1, 1)) @ cp.reshape(x - self.low, (1, x.size), order="C")
        return cp.max(cp.multiply(masses, every) - np.maximum(above - moved, 0), axis=0) / count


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
