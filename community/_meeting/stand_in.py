"""The host's stand-in for the members with only a meter. It joins as an owner does, in its own process."""

import sys
from pathlib import Path

from peerwatt.community._files.market import PublicMarket
from peerwatt.community._files.sides import load_host, stand_in_of
from peerwatt.community._meeting.join import Joining
from peerwatt.community._meeting.premises import Options
from peerwatt.scenario._market.billing import STAND_IN
from peerwatt.scenario._market.schema import MarketScenario

_WAIT_S = 60.0
"""The host listens before it starts this process."""


class _StandingIn(Joining):
    def _member(self, market: PublicMarket) -> str:
        return STAND_IN

    def _own(self, day: int | None) -> MarketScenario:
        return stand_in_of(load_host(self._folder, day))


if __name__ == "__main__":
    folder, out, key, address = sys.argv[1:]
    options = Options(Path(out), key=Path(key), address=address)
    _StandingIn(Path(folder), options, None, lambda event: None).run(_WAIT_S)
