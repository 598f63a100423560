"""The mutual reputation index, Ullah and Park's (8). A pair's trades of one day are one transaction:

σ ← σ + φ · the day's payment / all the pair's payments so far
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

from peerwatt.coordinator._market.settling import allowed_imbalance_kw
from peerwatt.outcome._stored import StoredResult
from peerwatt.scenario._market.schema import MarketScenario, Reputation

Pair: TypeAlias = tuple[str, str]


class Standing(NamedTuple):
    sigma: float = 0.0
    paid: float = 0.0


Standings: TypeAlias = Mapping[Pair, Standing]


def pair(one: str, other: str) -> Pair:
    return min(one, other), max(one, other)


def opening(scenario: MarketScenario) -> Standings:
    return {pair(*each.between): Standing(each.index) for each in scenario.market.reputation}


def with_reputation(scenario: MarketScenario, standings: Standings) -> MarketScenario:
    """The scenario holds the day's indices itself, so that its result stands without the ledger."""
    ids = {agent.id for agent in scenario.agent}
    listed = tuple(
        Reputation(between=ends, index=standing.sigma)
        for ends, standing in sorted(standings.items())
        if ids.issuperset(ends)
    )
    return scenario.model_copy(update={"market": scenario.market.model_copy(update={"reputation": listed})})


def after(standings: Standings, day: StoredResult) -> Standings:
    """The standings once this day has cleared."""
    scenario = day.scenario
    assert isinstance(scenario, MarketScenario)
    updated = dict(standings)
    for ends, payment in _payments(day, scenario).items():
        sigma, paid = updated.get(ends, Standing())
        paid += payment
        updated[ends] = Standing(sigma + scenario.market.reputation_step * payment / paid, paid)
    expelled, cut = set(day.summary["expelled"]), set(_cut_for_misbehaviour(day.summary))
    # Past payments stay on record, so a pair that has lost its index earns it back slowly.
    return {
        ends: standing._replace(sigma=0.0) if ends in cut or expelled.intersection(ends) else standing
        for ends, standing in updated.items()
    }


def _payments(day: StoredResult, scenario: MarketScenario) -> dict[Pair, float]:
    """A trade within the market's tolerance of zero is rounding, and earns nothing."""
    least = allowed_imbalance_kw(scenario)
    payments: dict[Pair, float] = defaultdict(float)
    for row in day.rows("trades.csv"):
        seller, buyer, kw, price = row["seller"], row["buyer"], float(row["kw"]), float(row["price"])
        if price and kw > min(least[seller], least[buyer]):
            payments[pair(seller, buyer)] += scenario.horizon.hours * kw * abs(price)
    return payments


def _cut_for_misbehaviour(summary: Mapping[str, Any]) -> Iterator[Pair]:
    """A link that a crash or a partition broke is in `cut_links` too, but no decision names it."""
    for decision in summary.get("decisions") or ():
        if decision["action"] == "cut" and decision["applied"]:
            yield pair(*decision["parties"])
