"""The settings of misbehaviour detection."""

from typing import Annotated, Literal

from pydantic import Field, PositiveInt

from peerwatt.scenario._values import Section

_Limit = Annotated[int, Field(ge=3)]
"""A link that is lost by accident leaves up to two odd rounds."""


class Detection(Section):
    mode: Literal["act", "watch", "off"] = "act"
    """Cut and expel, only record what would be done, or do not look."""
    supervisor: bool = True
    """Whether a supervisor runs the detection. With `--no-supervisor` the agents run it among themselves."""
    rule: Literal["evidence", "paper"] = "evidence"
    """Expel an agent only on its own statements, or blame by the paper's midpoint rule."""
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
    """The paper's rule names agents above this spread: 0 is even, 1 is all disagreement on one link."""
    persistence: PositiveInt = 10
    """The rounds in a row for which the paper's rule must name an agent."""
