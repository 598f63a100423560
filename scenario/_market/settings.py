"""The tables that say how a market is cleared and watched."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from peerwatt.scenario._market.preferences import Fee, Pair
from peerwatt.schema._registry import Choice
from peerwatt.schema._values import Section


class Reputation(Section):
    """A pair's reputation index at the start. `run --days` writes these itself for each later day."""

    between: Annotated[tuple[str, ...], Field(min_length=2, max_length=2)]
    """The two agents' ids."""
    index: NonNegativeFloat
    """Their mutual index (σ). A pair that is not listed has 0."""


class Market(Section):
    trade_fee: NonNegativeFloat = 0.0
    """Per kWh, paid by each side of a trade."""
    distance_fee: NonNegativeFloat = 0.0
    """Per kWh and ohm of electrical distance, paid by each side of a trade."""
    interruption_cost: NonNegativeFloat = 0.0
    """Value of a traded kWh that a line fault keeps from being delivered."""
    reputation_benefit: NonNegativeFloat = 0.0
    """Worth to each side, per kWh, of one unit of the pair's reputation index."""
    reputation_step: NonNegativeFloat = 0.1
    """How fast the reputation index grows with trade (φ)."""
    reputation: tuple[Reputation, ...] = ()
    pair: tuple[Pair, ...] = ()
    fee: tuple[Fee, ...] = ()
    carry_over: bool = False
    """With `run --days`, whether stores begin each day as the last left them. A look-ahead implies it."""
    partners: Literal["all", "nearest", "producers_consumers", "communities", "listed"] = "all"
    """Which links exist. Agents' own `partners` lists narrow it further."""
    nearest: PositiveInt = 8
    """With `partners = "nearest"`, how many electrically nearest agents each one picks."""
    algorithm: Literal["adaptive_drift", "adaptive", "admm", "fast_admm"] = "adaptive_drift"
    """ADMM with adaptive penalties, also to slow drift on a feeder; with a fixed one; or with momentum."""
    penalty: PositiveFloat | None = None
    """The penalty ρ of `admm` and `fast_admm`, in price per kW. By default it follows from the two scales."""
    penalty_rule: Choice | None = None
    """A rule from another package, in place of `algorithm`."""
    gap: Annotated[float, Field(gt=0, lt=1)] = 1e-3
    """The proven gap at which the market closes, and by which `verify` judges it. 0.01 is 1 %."""
    deadline_round: PositiveInt | None = None
    """From this round on, the market closes on whatever gap is proven, if the feeder's limits hold."""
    max_rounds: PositiveInt = 1000
    """The run fails if the agents have not agreed by then."""
    tolerance: PositiveFloat = 5e-4
    """Imbalance at which an agent is settled, as a share of its size or the power scale, if smaller."""
    price_tolerance: PositiveFloat = 4e-3
    """Most that an agent's marginal price may differ from its links' prices, as a share of the price."""
    stopping: Literal["proof", "residuals", "change"] = "proof"
    """Close once the cost is proven, once the residuals are small, or once the variables stop changing."""
    change_tolerance: PositiveFloat = 1e-3
    """With `stopping = "change"`, the most that an agent's offers in kW and prices may move in a round."""
    tie_break: NonNegativeFloat = 1e-3
    """An unbilled cost per traded kWh, as a share of the price scale, that drains pointless resale."""
    power_scale_kw: PositiveFloat | None = None
    """A typical agent's power. By default the median agent's size."""
    price_scale: PositiveFloat | None = None
    """A typical price. By default taken from the tariff, or else from the devices' costs."""

    @property
    def common_algorithm(self) -> str:
        """The one that every participant knows. A link agrees on more in round 0."""
        return "admm" if self.penalty_rule else self.algorithm.removesuffix("_drift")

    @property
    def has_preferences(self) -> bool:
        return bool(self.pair or self.fee)

    @property
    def has_benefits(self) -> bool:
        """Whether any of those is negative."""
        fees = (fee for one in self.fee for fee in (one.sell_fee, one.buy_fee))
        return any(np.min(cost) < 0 for cost in (*fees, *(one.cost for one in self.pair)))


_Limit = Annotated[int, Field(ge=3)]
"""A link that is lost by accident leaves up to two odd rounds."""


class Detection(Section):
    mode: Literal["act", "watch", "off"] = "act"
    """Cut and expel, only record what would be done, or do not look."""
    supervisor: bool = True
    """Whether a supervisor runs the detection. With `--no-supervisor` the agents run it among themselves."""
    rule: Literal["evidence", "paper", "none"] = "evidence"
    """Expel only on an agent's own statements, blame by the paper's midpoint rule, or run no such test."""
    detector: tuple[Choice, ...] = ()
    """Further tests from other packages."""
    window: _Limit = 30
    """The rounds over which mismatches and strikes are counted."""
    mismatches: _Limit = 3
    """A link is cut once its ends' reports have differed in this many rounds of the window."""
    strikes: _Limit = 4
    """An agent is expelled after this many answers in the window that no convex cost explains."""
    accuracy: Annotated[float, Field(ge=1e-8, le=1e-2)] = 1e-6
    """The solver error that is forgiven in an answer, as a share of the power and price scales."""
    smoothing: Annotated[float, Field(gt=0, le=1)] = 0.3
    """The weight of the newest round in the moving average of the disagreement."""
    spread_threshold: Annotated[float, Field(gt=0, le=1)] = 0.5
    """Above this spread, agents are named as suspects: 0 is even, 1 is all disagreement on one link."""
    persistence: PositiveInt = 10
    """The rounds in a row for which an agent must be named before an alarm."""
