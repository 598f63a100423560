"""What a reader hands back: the feeder, and the source tool's own answer to hold it against."""

from collections.abc import Mapping

from pydantic import BaseModel

from peerwatt.feeder._model import Feeder


class SourceFlow(BaseModel, frozen=True):
    """The source tool's power flow of the file as it stands."""

    tool: str
    voltage_pu: dict[str, float]
    loss_kw: float
    tolerance_pu: float
    """How near a sound equivalent comes."""

    def distance(self, voltage_pu: Mapping[str, float]) -> tuple[float, str]:
        """The largest difference in voltage, and its bus."""
        shared = self.voltage_pu.keys() & voltage_pu.keys()
        return max(((abs(voltage_pu[bus] - self.voltage_pu[bus]), bus) for bus in shared), default=(0.0, ""))


class Imported(BaseModel, frozen=True):
    feeder: Feeder
    reference: SourceFlow | None = None
    names: dict[str, str] = {}
    """What the file calls a bus, where that is not its id."""
