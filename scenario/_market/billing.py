"""How a market is billed once the meters are read: by sharing what they show, or by each one's deviations."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import PlainValidator, SerializeAsAny, ValidationInfo

from peerwatt.schema._faults import Fault
from peerwatt.schema._rules import Rules, at_most, not_negative
from peerwatt.schema._values import Section, Series, Share, read_series
from peerwatt.schema._wording import show

STAND_IN = "stand-in"
"""Under `[sharing]`, the agent that bids for the members with only a meter, and for the forecasts' error."""


def _rule_or_series(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, str):
        return read_series(value, info)
    if value not in ("market", "mid"):
        raise Fault(f"cannot be {show(value)}", 'Give "market", "mid" or a price')
    return value


class Sharing(Section):
    """With this table, `peerwatt settle` shares what the meters show, and each retailer bills the rest."""

    key: Literal["demand", "trades", "static"] = "demand"
    """In proportion to the meters, first along the signed trades, or by each agent's `share`."""
    price: Annotated[
        Literal["market", "mid"] | float | tuple[float, ...],
        PlainValidator(_rule_or_series),
        SerializeAsAny(),
    ] = "market"
    """Of a shared kWh: the trades' mean price, halfway between the prices of `[grid]`, or a series."""
    steering_floor: Share = 0.5
    """The least that a steered device's owner saves in a month, as a share of the members' mean saving."""
    error_kw: Series | None = None
    """The standard deviation of the members' summed forecast error. By default that of past forecasts."""

    rules: ClassVar[Rules] = (not_negative("error_kw"),)


class Imbalance(Section):
    """Without `[sharing]`, what `peerwatt settle` bills for a meter's difference from the schedule."""

    shortfall_price: Series | None = None
    """Paid for a kWh that is drawn beyond the schedule, or not delivered. By default `grid.buy_price`."""
    surplus_price: Series | None = None
    """Earned for a kWh that is fed in beyond the schedule, or not drawn. By default `grid.sell_price`."""

    rules: ClassVar[Rules] = (at_most("surplus_price", "shortfall_price"),)
