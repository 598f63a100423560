"""What one market has left a member with."""

from typing import Self

import numpy as np
from pydantic import Field

from peerwatt.community._homes import Columns
from peerwatt.community._service.history import History
from peerwatt.community._service.notices import Timed


class Plan(Timed):
    """Its columns go on into the look-ahead, but only the market's own period is ever followed."""

    failure: str = ""
    run_id: str = ""
    status: str = ""
    """Of the whole market, as the host's receipt has it."""
    set_points: dict[str, Columns] = Field(default_factory=dict)
    first_charge: dict[str, float] = Field(default_factory=dict)
    meter_kw: list[float] = Field(default_factory=list)

    @classmethod
    def latest(cls, history: History, instant: float) -> Self | None:
        """The last that began by then."""
        return next((cls.model_validate(one.body) for one in history.latest("plan", 1, instant + 1e-3)), None)

    @property
    def length(self) -> int:
        return (self.end - self.start) // self.count

    def at(self, name: str, instant: float) -> dict[str, float | None]:
        """Empty outside its intervals."""
        number = int((instant - self.start) // self.length)
        columns = self.set_points.get(name, {})
        return {key: column[number] for key, column in columns.items() if 0 <= number < len(column)}

    def charge(self, name: str, instant: float) -> float | None:
        if name not in self.first_charge:
            return None
        charges = [self.first_charge[name], *self.set_points[name]["soc"]]
        return float(
            np.interp((instant - self.start) / self.length, range(len(charges)), np.array(charges, float))
        )
