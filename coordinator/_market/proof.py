"""The sums of the proof that a market's cost is near the optimum. docs/proof.md derives it.

At prices from which no link could profit, the cost of closing now is above the optimum by no more than what
everybody could still gain at those prices. Each adds that regret, and what it gains from trade, as its share.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import accumulate

import numpy as np

from peerwatt.protocol._fields import pack_floats
from peerwatt.protocol._market.proof import DEPENDENT, ROW, ProofTerms, Share
from peerwatt.protocol._program import Flags, Floats
from peerwatt.scenario._market.partners import link_costs, links
from peerwatt.scenario._market.routes import Routes
from peerwatt.scenario._market.scales import power_scale, price_scale
from peerwatt.scenario._market.schema import MarketScenario

_FLOOR = 1e-3
"""Of a typical agent's turnover. More closes a market of little gain sooner, and proves less of it."""
_LEAST_CYCLE, _SPARE_ROUNDS = 4, 2
"""A longer cycle saves exact solves, and leaves the proof with older prices."""
_LONGEST_SKIP, _FASTEST_FALL = 10, 1.25
"""Rounds, and the gap's fall in one. Longer skips save exact solves, and may miss the first proven round."""


def proof_terms(scenario: MarketScenario, diameter: int) -> ProofTerms:
    """`diameter` is at least that of the partner graph. Prices must also cross the cheapest routes."""
    costs, detours = link_costs(scenario), False
    if scenario.market.has_preferences:
        routes = Routes(scenario, costs)
        diameter, detours = max(diameter, routes.most_hops), routes.most_hops > 1 or routes.rewarded
    linked = {end for link in costs for end in link.ends}
    roles = Counter(agent.role for agent in scenario.agent if agent.role and agent.id in linked)
    possible = math.comb(len(linked), 2) - sum(math.comb(same, 2) for same in roles.values())
    return ProofTerms(
        cycle=max(diameter + _SPARE_ROUNDS, _LEAST_CYCLE),
        agents=len(scenario.agent),
        hours=scenario.horizon.hours,
        closes=scenario.market.stopping == "proof",
        direct=len(costs) == possible and len({link.total for link in costs}) == 1 and not detours,
        gap=scenario.market.gap,
        deadline=scenario.market.deadline_round,
    )


def floors(scenario: MarketScenario) -> dict[str, float]:
    """What each agent adds to the scale of the gap, so that a market that gains nothing still has one.

    An agent with no partners is a bystander. It adds nothing, and has no say in what is typical.
    """
    partners = links(scenario)
    members = [agent for agent in scenario.agent if partners[agent.id]] or scenario.agent
    kw = power_scale(scenario.model_copy(update={"agent": members}))
    floor = _FLOOR * kw * price_scale(scenario) * scenario.horizon.hours * scenario.horizon.intervals
    return dict.fromkeys(partners, 0.0) | {agent.id: floor for agent in members}


def added(shares: Iterable[Share]) -> Share:
    """The same whatever their order."""
    return Share(*map(math.fsum, zip(Share(0.0), *shares, strict=True)))


def scale_of(total: Share) -> float:
    """The gain from trade, or the money traded where some agent cannot do without peers."""
    return total.money if total.gain < DEPENDENT / 2 else total.gain


def proven_gap(total: Share, *, modes: bool = True) -> float | None:
    """The share by which the cost is above the optimum at most. Without `modes`, for the present modes."""
    gap, scale = total.gap + modes * total.modes, scale_of(total)
    return gap / scale if scale > 0 else None if gap else 0.0


def is_proven(total: Share | None, enough: float) -> bool:
    """No further round would mend what exclusive modes add to the gap, so the market does not wait for it."""
    gap = total and proven_gap(total, modes=False)
    return gap is not None and gap <= enough


def rounds_to_skip(ready: float, total: Share | None, enough: float) -> int:
    """A share takes exact solves, so a manager asks for none while the proof is sure to be far off.

    `ready` is the share of the agents that were ready when it last asked.
    """
    gap = total and proven_gap(total, modes=False)
    if not gap:
        return int(_LONGEST_SKIP * (1 - ready))
    return min(max(int(math.log(gap / enough, _FASTEST_FALL)) - 1, 0), _LONGEST_SKIP)


def capped(shares: Sequence[Share]) -> list[Share]:
    """The shares, where none of the larger half claims more gain, or money, than all smaller ones together.

    A larger claim is how a rogue would close the market early.
    """
    gain, money = _most([one.gain for one in shares]), _most([one.money for one in shares])
    return [one._replace(gain=min(one.gain, gain), money=min(one.money, money)) for one in shares]


def _most(claims: Sequence[float]) -> float:
    rising = sorted(claim for claim in claims if claim > 0)
    below = list(accumulate(rising, initial=0.0))
    larger = range(max(math.ceil(len(rising) / 2), 2), len(rising))
    return next((below[at] for at in larger if rising[at] > below[at]), math.inf)


class Flood:
    """Adds up the shares with no manager: each agent passes on those that it has just learned.

    After as many rounds as the graph's diameter, all hold the same. Of two accounts of one share the worse
    counts, so an agent that passes a share on cannot improve it.
    """

    _WORSE = np.array([1, 1, -1, -1])

    def __init__(self, agents: int) -> None:
        self._agents = agents
        self._known: dict[int, Floats] = {}
        """By round, [agents, 4], with the gain and the money negated. A refusal is an infinite gap."""
        self._fresh: dict[int, Flags] = {}

    def start(self, round: int, slot: int, share: Share | None) -> None:
        self._known[round] = np.full((self._agents, len(Share._fields)), -np.inf)
        self._fresh[round] = np.zeros(self._agents, dtype=bool)
        self._learn(np.array([[round, slot, *(share or Share(-1.0))]]))

    def news(self, since: int) -> bytes:
        """Rounds before `since` are decided, and are forgotten."""
        self._known = {round: known for round, known in self._known.items() if round >= since}
        fresh, self._fresh = self._fresh, {round: np.zeros(self._agents, dtype=bool) for round in self._known}
        packed = b""
        for round, known in self._known.items():
            slots = np.flatnonzero(fresh[round])
            shares = np.nan_to_num(known[slots] * self._WORSE, posinf=-1.0)
            packed += pack_floats(np.column_stack([np.full(len(slots), round), slots, shares]))
        return packed

    def hear(self, packed: Iterable[bytes]) -> None:
        if joined := b"".join(packed):
            self._learn(np.frombuffer(joined, "<f8").reshape(-1, ROW))

    def shares(self, round: int) -> list[Share] | None:
        """Of those that we have heard from. None if one of them refuses."""
        known = self._known.get(round)
        if known is None or known[:, 0].max() == np.inf:
            return None
        return [Share(*row) for row in (known[known[:, 0] >= 0] * self._WORSE).tolist()]

    def total(self, round: int) -> Share | None:
        return None if (shares := self.shares(round)) is None else added(shares)

    def _learn(self, rows: Floats) -> None:
        rows = rows[(rows[:, 1] >= 0) & (rows[:, 1] < self._agents)]
        for round, known in self._known.items():
            own = rows[rows[:, 0] == round]
            shares, before = own[:, 2:] * self._WORSE, known.copy()
            shares[(own[:, [2, 3, 5]] < 0).any(axis=1), 0] = np.inf
            np.maximum.at(known, own[:, 1].astype(np.intp), shares)
            self._fresh[round] |= (known != before).any(axis=1)
