"""The peer-to-peer market's public terms and messages. docs/protocol.md specifies them."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import msgpack
import numpy as np

from peerwatt.protocol._fields import pack_floats, read, read_float, read_floats
from peerwatt.protocol._market.proof import ProofNews, ProofTerms, Share, read_share
from peerwatt.protocol._program import Body, Floats, Violation

RUNAWAY_PRICE, RUNAWAY_ROUNDS = 1e5, 20
"""A price so many times the price scale, for so long, means that no price will do.
Less ends an infeasible market sooner, and might end one whose prices only overshoot."""
DRIFT = "adaptive_drift"
"""The default algorithm, which holds if every agent greets the manager with this key."""


@dataclass(frozen=True)
class Terms:
    """What every participant of a market is told."""

    intervals: int
    power_scale: float
    price_scale: float
    start_price: list[float]
    tolerance: float
    price_tolerance: float
    tie_break: float
    """The unbilled cost of a traded kWh, in money."""
    algorithm: str
    penalty: float | None
    max_rounds: int
    manager: str | None
    reactive: bool
    """Whether agents steer their reactive power."""
    most_price_gap: float | None = None
    """A cap on the price residual, in money, below which no resale can be left."""
    warm: bool = False
    """Whether the links start from an earlier result."""
    change_tolerance: float | None = None
    """If given, agents stop by how little their variables change, and not by their residuals."""
    proof: ProofTerms | None = None
    metered: bool = False
    """Whether an agent may deal with its retailer only for what passes its own meter."""

    @property
    def closes_on_proof(self) -> bool:
        return bool(self.proof and self.proof.closes)


class Hello(NamedTuple):
    """Round 0, on each link."""

    cost: float
    """What a kWh traded on this link costs the sender."""
    partners: int
    proof_weight: float | None = None
    """Given by an agent that takes part in the proof: its rough size, or 0 if its costs are per trade."""
    extensions: tuple[str, ...] = ()
    """Those that the sender applies on this link. An agent that knows of none says nothing."""

    def body(self) -> Body:
        proof = {} if self.proof_weight is None else {"proof_weight": self.proof_weight}
        extensions = {"extensions": list(self.extensions)} if self.extensions else {}
        return {"cost": float(self.cost), "partners": self.partners, **proof, **extensions}

    @classmethod
    def read(cls, body: Body) -> Self:
        weight = read_float(body, "proof_weight") if "proof_weight" in body else None
        extensions = tuple(map(str, read(body, "extensions", list))) if "extensions" in body else ()
        hello = cls(read_float(body, "cost"), read(body, "partners", int), weight, extensions)
        if not 1 <= hello.partners <= 1_000_000 or (weight or 0) < 0:
            raise Violation("shape", "partners or proof_weight is out of range")
        return hello


class Offer(NamedTuple):
    """The sender's marginal price. With the link's state it fixes the power offered."""

    marginal: bytes
    objections: bytes
    rerouted: bool
    """Whether the sender knows of any lost link, after which news may take longer to spread."""
    worst: int = -1
    """The interval of its largest imbalance in the round before, if it names one."""
    signature: bytes = b""
    news: ProofNews | None = None
    promise: bytes | None = None
    """Its signature on the link's `promise_statement` in the round for that, and else empty.

    None if the sender makes no promises, or knows of somebody who makes none.
    """
    tag: int = 0
    """Worked out by whoever reads it, for its report."""


class Close(NamedTuple):
    """Sent in place of an offer: the sender signs the link's trade as it stood after a round."""

    close: int
    signature: bytes

    def body(self) -> Body:
        return self._asdict()


def trade_statement(first: str, second: str, kw: Floats, price: Floats) -> bytes:
    """What both ends sign, where `first` sells `kw`. It is the same from either end."""
    if first.encode() > second.encode():
        first, second, kw = second, first, -kw
    # Adding zero turns −0.0 into 0.0.
    statement: bytes = msgpack.packb(
        ["trade", first, second, pack_floats(kw + 0.0), pack_floats(price + 0.0)]
    )
    return statement


def promise_statement(round: int, trade: bytes) -> bytes:
    """It binds the signer to this `trade_statement` if the market closes on that round."""
    statement: bytes = msgpack.packb(["promise", round, trade])
    return statement


class Injection(NamedTuple):
    """All that an agent tells the network manager."""

    injection: Floats
    """[intervals, 2]: kW and kvar."""
    objects: bool
    """Whether the agent had not converged after the last round."""
    proving: bool = False
    share: Share | None = None
    """Of the last round."""
    unsigned: tuple[str, ...] | None = None
    """The partners whose promise was due in the last round and did not come. None if it makes no promises."""

    def body(self) -> Body:
        proof = {"share": self.share.packed() if self.share else b""} if self.proving else {}
        promises = {} if self.unsigned is None else {"unsigned": self.unsigned}
        return {"injection": pack_floats(self.injection), "objects": self.objects, **proof, **promises}

    @classmethod
    def read(cls, body: Body, intervals: int) -> Self:
        injection, proving = read_floats(body, "injection", 2 * intervals).reshape(-1, 2), "share" in body
        unsigned = tuple(map(str, read(body, "unsigned", list))) if "unsigned" in body else None
        share = read_share(body) if proving else None
        return cls(injection, read(body, "objects", bool), proving, share, unsigned)


class NetworkAnswer(NamedTuple):
    """Injecting x costs price · x + penalty · (x − target)² / 2 an hour. Each is [intervals, 2]."""

    price: Floats
    penalty: Floats
    target: Floats
    agreed: bool = False
    """The market closes: on the round that was promised, or else on the last one."""
    out: tuple[str, ...] = ()
    """The agents that have left the market in this round."""
    propose: bool = False
    """The market could close on the last round, so everybody is to promise its trades in the next."""
    prove: bool = True
    """Whether it wants a share of the proof for this round."""
    drift: bool = False
    """In round 0: all agents have offered `DRIFT`."""

    @classmethod
    def free(cls, intervals: int) -> Self:
        return cls(*np.zeros((3, intervals, 2)))

    def believed(self, injection: Floats) -> Floats:
        """The price at the margin of this injection."""
        return self.price + self.penalty * (injection - self.target)

    def body(self) -> Body:
        terms = pack_floats(np.array([self.price, self.penalty, self.target]))
        news = {"agreed": self.agreed, "out": self.out, "propose": self.propose, "prove": self.prove}
        return {"terms": terms, **news, **({DRIFT: True} if self.drift else {})}

    @classmethod
    def read(cls, body: Body, intervals: int) -> Self:
        price, penalty, target = read_floats(body, "terms", 6 * intervals).reshape(3, -1, 2)
        if penalty.min() < 0:
            raise Violation("shape", "a penalty is negative")
        out = tuple(map(str, read(body, "out", list)))
        propose, prove = body.get("propose") is True, body.get("prove") is not False
        agreed, drift = read(body, "agreed", bool), body.get(DRIFT) is True
        return cls(price, penalty, target, agreed, out, propose, prove, drift)
