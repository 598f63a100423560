"""Seeded markets with mixed tariffs, binding limits or costs by pair, built on those that `soak` draws."""

from itertools import permutations

import numpy as np

from peerwatt.scenario._market.ordinary import Street, ordinary_market
from peerwatt.scenario._market.random import random_market
from peerwatt.scenario._market.scales import price_scale
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.scenario._market.settings import Market

PREFERENCES = ("small", "large", "with fees", "negative")


def tariff_market(seed: int, *, mixed: bool = True) -> MarketScenario:
    """Three to five homes over 96 intervals, of which at least one has a battery and a tariff of its own.

    Each is on the street's tariff or on one of four that retailers offer. Without `mixed`, none is on those.
    """
    rng = np.random.default_rng([31, seed])
    street = Street(rng, 96, homes=(3, 6))
    street.agents[1].setdefault("battery", [street.battery(rng.choice([2.5, 3, 5]))])
    spot = 0.09 - 0.06 * street.bump(13, 3) + 0.08 * street.bump(19, 2) + rng.normal(0, 0.01, 24).repeat(4)
    offers = (
        (rng.uniform(0.24, 0.32), 0.08),  # flat
        (np.where(street.hour < 7, 0.14, 0.33), 0.06),  # cheap nights
        (np.where(street.hour < 5, 0.08, 0.29), 0.15),  # exports earn more than a night's imports cost
        (spot + 0.17, spot),  # by the hour
    )
    for at, home in enumerate(street.agents if mixed else ()):
        if (pick := rng.integers(len(offers) + (at != 1))) < len(offers):
            home["buy_price"], home["sell_price"] = offers[pick]
    return street.scenario(f"tariffs-{seed}")


def sunnier(scenario: MarketScenario) -> MarketScenario:
    """With three times the PV. That can be curtailed, so a limit binds and the market stays feasible."""
    agents = []
    for agent in scenario.agent:
        plants = (pv.model_copy(update={"kw": tuple((3 * np.array(pv.kw)).tolist())}) for pv in agent.pv)
        agents.append(agent.model_copy(update={"pv": tuple(plants)}))
    return scenario.model_copy(update={"agent": tuple(agents)})


def binding_market(seed: int) -> MarketScenario:
    """A full transformer and a weak cable take turns."""
    return sunnier(ordinary_market(seed, ("tight-transformer", "weak-cable")[seed % 2]))


def preferring_market(seed: int) -> MarketScenario:
    """A day on which each ordered pair has its own cost in each hour. The seed picks one of `PREFERENCES`.

    Negative costs come from differences between the agents' standing, which cancel round any loop.
    """
    scenario, family = random_market(seed, most_agents=20, hours=24), PREFERENCES[seed % len(PREFERENCES)]
    rng, price = np.random.default_rng([seed, 1]), price_scale(scenario)
    ids, most = [agent.id for agent in scenario.agent], price * (0.5 if family == "large" else 0.1)
    standing = {id: rng.uniform(0, 0.15 * price, 24) * (family == "negative") for id in ids}
    pairs = [
        {
            "seller": seller,
            "buyer": buyer,
            "cost": rng.uniform(0, most, 24) + standing[buyer] - standing[seller],
            "seller_share": rng.choice([0, 0.5, 1]),
        }
        for seller, buyer in permutations(ids, 2)
    ]
    fees = [
        {"agent": id, "sell_fee": rng.uniform(0, most), "buy_fee": rng.uniform(0, most, 24)}
        for id in ids
        if family == "with fees"
    ]
    market = Market.model_validate(scenario.market.model_dump() | {"pair": pairs, "fee": fees})
    return scenario.model_copy(update={"market": market})
