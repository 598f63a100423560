"""The host's stand-in for the members with only a meter. It joins as an owner does, in its own process."""

from functools import cached_property
from pathlib import Path

from peerwatt.community._files.market import PublicMarket
from peerwatt.community._files.sides import stand_in_of
from peerwatt.community._meeting.join import Joining
from peerwatt.community._meeting.premises import Options
from peerwatt.scenario._load import load_scenario
from peerwatt.scenario._market.billing import STAND_IN
from peerwatt.scenario._market.schema import MarketScenario

_WAIT_S = 60.0
"""The host listens before it starts this process."""


class _StandingIn(Joining):
    """Its folder is the scenario in the host's result."""

    @cached_property
    def _hosts(self) -> PublicMarket:
        market = load_scenario(self._folder)
        assert isinstance(market, PublicMarket)
        return market

    def _public(self, day: int | None) -> PublicMarket:
        return self._hosts

    def _member(self, market: PublicMarket) -> str:
        return STAND_IN

    def _own(self, day: int | None) -> MarketScenario:
        return stand_in_of(self._hosts)


def main(words: list[str]) -> None:
    folder, out, key, address, seed, *faults = words
    options = Options(Path(out), key=Path(key), address=address, seed=int(seed), faults=faults)
    _StandingIn(Path(folder), options, None, lambda event: None).run(_WAIT_S)
