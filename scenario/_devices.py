"""The devices that an agent may own. Their mathematics is in `peerwatt.agents._devices`."""

from collections.abc import Iterator
from typing import Annotated, Literal, TypeAlias

from pydantic import ConfigDict, Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from peerwatt.scenario._values import Samples, Section, Series

Share: TypeAlias = Annotated[float, Field(ge=0, le=1)]
Efficiency: TypeAlias = Annotated[float, Field(gt=0, le=1)]


class Load(Section):
    kw: Series
    """Demand."""
    kvar: Series = 0.0
    """Reactive demand. Shedding cuts it in proportion."""
    shed_price: Series | None = None
    """Cost of a kWh not served. Left out, the load must be served."""


class FlexibleLoad(Section):
    min_kw: Series = 0.0
    """Least demand."""
    max_kw: Series
    """Most demand."""
    utility_linear: Series
    """Utility an hour is utility_linear × kW − utility_quadratic × kW²."""
    utility_quadratic: NonNegativeFloat = 0.0
    """See `utility_linear`."""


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


class Renewable(Section):
    """PV or wind."""

    kw: Series
    """Forecast output."""
    curtailable: bool = True
    """Whether it may deliver less."""
    max_kvar: NonNegativeFloat = 0.0
    """Reactive power that its inverter can give or take for voltage support."""
    uncertainty: Uncertainty | None = None


class Generator(Section):
    min_kw: Series = 0.0
    """Least output."""
    max_kw: Series
    """Most output."""
    min_kvar: float = 0.0
    """Least reactive output."""
    max_kvar: float = 0.0
    """Most reactive output."""
    cost_quadratic: NonNegativeFloat = 0.0
    """Cost an hour is cost_quadratic × kW² + cost_linear × kW + cost_fixed."""
    cost_linear: Series = 0.0
    """See `cost_quadratic`."""
    cost_fixed: float = 0.0
    """See `cost_quadratic`."""


class Storage(Section):
    capacity_kwh: PositiveFloat
    """Energy of the cells when full."""
    charge_kw: NonNegativeFloat
    """Most power drawn."""
    discharge_kw: NonNegativeFloat
    """Most power delivered."""
    charge_efficiency: Efficiency = 0.95
    """Share of the energy drawn that reaches the cells."""
    discharge_efficiency: Efficiency = 0.95
    """Share of the energy taken from the cells that is delivered."""
    soc_min: Share = 0.0
    """Lowest state of charge."""
    soc_max: Share = 1.0
    """Highest state of charge."""
    soc_start: Share = 0.5
    """State of charge at the start. A battery ends the horizon there."""
    wear_cost: NonNegativeFloat = 0.0
    """Cost of each kWh into or out of the cells."""


class Battery(Storage):
    max_kvar: NonNegativeFloat = 0.0
    """Reactive power that its inverter can give or take for voltage support."""


class Vehicle(Storage):
    discharge_kw: NonNegativeFloat = 0.0
    """Most power delivered. By default it only charges."""
    arrival: NonNegativeInt = 0
    """First interval in which it is plugged in, with `soc_start`."""
    departure: PositiveInt
    """It leaves at the start of this interval."""
    soc_required: Share
    """Least state of charge at departure."""


class CustomDevice(Section):
    """A device from another package. Its other keys are that device's own."""

    model_config = ConfigDict(extra="allow")

    kind: str
    """The name under which the package registers it."""


class Portfolio(Section):
    """One owner's devices."""

    load: tuple[Load, ...] = ()
    flexible_load: tuple[FlexibleLoad, ...] = ()
    pv: tuple[Renewable, ...] = ()
    wind: tuple[Renewable, ...] = ()
    generator: tuple[Generator, ...] = ()
    battery: tuple[Battery, ...] = ()
    vehicle: tuple[Vehicle, ...] = ()
    custom: tuple[CustomDevice, ...] = ()

    def devices(self) -> Iterator[tuple[str, str, Section]]:
        """Each device's name (such as `pv_0`), kind and data."""
        for kind in Portfolio.model_fields:
            for number, device in enumerate(getattr(self, kind)):
                yield f"{kind}_{number}", kind, device
