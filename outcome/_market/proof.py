"""The proof as a result keeps it: each participant's signed share, and what they add up to."""

from collections.abc import Iterator, Mapping
from typing import Literal, Self

from peerwatt.coordinator._market.proof import added, floors, is_proven, proven_gap, scale_of
from peerwatt.outcome._market.clearing import Clearing
from peerwatt.outcome._stored import StoredResult
from peerwatt.protocol._keys import verify_signature
from peerwatt.protocol._market.proof import Share, closing_statement
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._values import Record
from peerwatt.schema._wording import gap_percent, listing

PROOF = "proof.json"
_DOUBT = 1.5
_ASK_VERIFY = " `peerwatt verify` compares it with a central solve."


class SignedShare(Record):
    rounds: int
    share: tuple[float, float, float, float] | None
    signature: str
    """Empty for an agent that speaks only the first version of the protocol."""


class Proof(Record):
    format_version: Literal[1]
    shares: dict[str, SignedShare]
    """Of the network manager, and of every agent that is in the market."""
    undone: list[str]
    """The agents that lost a trade after they had given their share, or were lost after their promise."""
    overstated: bool = False
    """Whether the shares claim far more gain, or money, than the bills show."""

    def against(self, clearing: Clearing) -> Self:
        total, floor = self.total, sum(floors(clearing.scenario).values())
        if total is None or not clearing.scenario.sees_devices:
            return self
        shown = clearing.paid if clearing.saving is None else max(clearing.saving, 0.0)
        return (
            self.changed(overstated=True) if scale_of(total) > _DOUBT * (shown + floor + total.gap) else self
        )

    @property
    def total(self) -> Share | None:
        shares = [Share(*one.share) for one in self.shares.values() if one.share]
        return added(shares) if len(shares) == len(self.shares) and not self.undone else None

    @property
    def gap(self) -> float | None:
        return proven_gap(self.total) if self.total and not self.overstated else None

    def cut_short(self, scenario: MarketScenario) -> bool:
        """Whether the market closed at its deadline, with less proven than `market.gap`."""
        deadline, total = scenario.market.deadline_round, self.total
        late = deadline is not None and any(one.rounds > deadline for one in self.shares.values())
        return late and self.gap is not None and not is_proven(total, scenario.market.gap)

    def deadline(self, scenario: MarketScenario) -> dict[str, bool]:
        """For the summary of a market that has one."""
        return {"closed_by_deadline": self.cut_short(scenario)} if scenario.market.deadline_round else {}

    def warnings(self, scenario: MarketScenario) -> list[str]:
        total, gap, advice = self.total, self.gap, _ASK_VERIFY * scenario.sees_devices
        if total is None or gap is None:
            silent = [id for id, one in self.shares.items() if not one.share]
            why = (
                f"there is no share of the proof from {listing(silent, 4)}" if silent else "it gains nothing"
            )
            why = f"{listing(self.undone, 4)} lost a trade at the close" if self.undone else why
            if gone := [id for id in self.undone if id not in self.shares]:
                why = f"{listing(gone, 4)} dropped out after promising trades, which the retailer now covers"
            why = "the shares claim more gain than the bills show" if self.overstated else why
            return [f"The cost is not proven to be near the optimum, as {why}.{advice}"]
        if gap <= scenario.market.gap:
            return []
        why = ", as stores and meters cannot go both ways at once" if total.modes > total.gap else ""
        if self.cut_short(scenario):
            why = f", as the market closed at its deadline of round {scenario.market.deadline_round}"
        proven = f"The cost is only proven to be within {gap_percent(gap)} of the optimum{why}."
        return [proven + advice]

    def forgeries(self, result: StoredResult, prices: Mapping[str, Floats]) -> Iterator[str]:
        """`prices` has what each participant that closed is said to have signed with its share."""
        if self.shares.keys() != prices.keys():
            yield f"{PROOF} does not have one share for each participant that closed"
            return
        keys = result.verify_keys
        for id, one in self.shares.items():
            statement = closing_statement(Share(*one.share) if one.share else None, one.rounds, prices[id])
            if (one.signature or one.share) and not verify_signature(
                result.run_id, keys[id], statement, bytes.fromhex(one.signature)
            ):
                yield f"the final prices of {id}, or its share of the proof, are not the ones that it signed"
