"""How large a market's graph and messages would be, worked out without building them."""

from collections import Counter
from collections.abc import Iterator

from peerwatt.protocol._codec import MAX_FRAME_BYTES
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._errors import InputError, Problem

_HEADING_BYTES, _AGENT_BYTES = 2048, 192
_ANSWER_BYTES, _OFFER_BYTES = 48, 33
"""For each interval, in the network manager's answer and in an offer."""
_LINK_BYTES, _LINK_INTERVAL_BYTES = 4000, 250
"""The memory of one end of a link, and what each interval adds to it."""


def least_link_ends(scenario: MarketScenario) -> int:
    """Counts only the links that are made group by group, as only those can grow with the square."""
    graph = scenario.market.partners
    if graph in ("nearest", "listed"):
        return 0
    free = [agent for agent in scenario.agent if agent.partners is None]
    groups = Counter(agent.community if graph == "communities" else None for agent in free)
    alike = Counter((agent.community if graph == "communities" else None, agent.role) for agent in free)
    barred = sum(count * count if role else count for (_, role), count in alike.items())
    return sum(count * count for count in groups.values()) - barred


def refuse_oversized(scenario: MarketScenario) -> None:
    """These are no rules of the scenario, since it must still open as part of a stored result."""
    import psutil

    if problems := list(_oversized(scenario, psutil.virtual_memory().total)):
        raise InputError(problems)


def _oversized(scenario: MarketScenario, memory_bytes: int) -> Iterator[Problem]:
    intervals, ends = scenario.horizon.intervals, least_link_ends(scenario)
    if (needed := ends * (_LINK_BYTES + _LINK_INTERVAL_BYTES * intervals)) > memory_bytes:
        message = f"makes {ends // 2:,} links, which need {needed / 2**30:,.0f} GB of memory"
        remedy = 'Give each agent fewer partners, with "nearest", "communities" or "listed"'
        yield Problem("", "market.partners", message, remedy)
    room = MAX_FRAME_BYTES - _HEADING_BYTES
    most = (room - _AGENT_BYTES * len(scenario.agent)) // _OFFER_BYTES
    if intervals > (most := min(most, room // _ANSWER_BYTES) if scenario.managed_feeder else most):
        message = f"is {intervals:,}, and this market's messages have room for {most:,}"
        yield Problem("", "horizon.intervals", message, "Clear it in several horizons, with --days")
