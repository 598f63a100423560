"""The settings of misbehaviour detection."""

from typing import Literal

from peerwatt.scenario._values import Section


class Detection(Section):
    mode: Literal["act", "watch", "off"] = "act"
    """Cut and expel, only record what would be done, or do not look."""
    supervisor: bool = True
    """Whether a supervisor runs the detection. With `--no-supervisor` the agents run it among themselves."""
