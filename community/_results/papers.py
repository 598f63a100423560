"""The signed papers that pass between a community's host and its members. Their form is public.

A signed paper has a `body` and a hexadecimal `signature`, which is on the paper's `kind` followed by the body
as canonical JSON. That has sorted keys, no spaces and only ASCII, as `json.dumps` writes it. A digest is its
SHA-256 in hexadecimal. A view is the market file for that day, with its series resolved and without the keys
that have their default values. A member signs its statement, and the host signs the other papers.

An admission's `brief` is an agent's `data` without `agent`. A statement's `output` is without `plan`,
`alone`, `marginal_price`, `network_price`, `signature` and `error`. Its `masked_cost` is the member's part of
`total_cost` as `masked` gives it, and is left out if any member is absent. The minutes are sent to nobody.
"""

import hashlib
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

import numpy as np
from nacl.bindings import crypto_scalarmult
from pydantic import ConfigDict, Field

from peerwatt.agents._market.brief import AgentOutput, SignedTrade
from peerwatt.community._files.market import canonical, digest
from peerwatt.outcome._scheme import Status
from peerwatt.outcome._text import json_data
from peerwatt.protocol._keys import Identity, RunNotary, curve_public, verify_signature
from peerwatt.protocol._market.trading import promise_statement, trade_statement
from peerwatt.scenario._market.partners import LinkCost
from peerwatt.schema._values import Record

PAPERS = "papers.json"
_MODULUS, _UNIT = 2**128, 1e-9


class SignedPaper(Record):
    body: dict[str, Any]
    signature: str


class Paper(Record):
    model_config = ConfigDict(allow_inf_nan=False)
    kind: ClassVar[bytes]

    def signed(self, run_id: str, identity: Identity) -> SignedPaper:
        body = json_data(self.plain())
        signature = RunNotary(run_id, identity, lambda _: None).sign(self.kind + canonical(body))
        return SignedPaper(body=body, signature=signature.hex())

    @classmethod
    def opened(cls, signed: SignedPaper, run_id: str, key: str) -> Self:
        """Raises `ValueError` unless the holder of this key signed it in this run."""
        if not verify_signature(
            run_id, key, cls.kind + canonical(signed.body), bytes.fromhex(signed.signature)
        ):
            raise ValueError(f"the {cls.kind.decode()} does not bear the right signature")
        return cls.model_validate(signed.body)


class Opening(Record):
    """What fixes one day's market."""

    market: dict[str, Any]
    """The view of the market file."""
    day: int | None
    nonces: dict[str, str]
    """From each member who joined. So nobody, the host included, can bring back an earlier run id."""
    salt: str
    absent: dict[str, str]
    """The others, each with the reason."""
    staff: dict[str, str]
    """The public keys of the network manager and the supervisor."""

    @property
    def run_id(self) -> str:
        return digest(self.plain())[:16]

    @property
    def host_key(self) -> str:
        return str(self.market["community"]["host_key"]).lower()

    @property
    def keys(self) -> dict[str, str]:
        return self.staff | {one["id"]: one["public_key"].lower() for one in self.market["agent"]}


class Admission(Paper):
    """The host's answer to a member who has joined. Its links' costs may follow from the feeder."""

    kind = b"admission"
    opening: Opening
    member: str
    peers: tuple[str, ...]
    brief: dict[str, Any]
    links: list[LinkCost]


class Statement(Paper):
    """What a member tells the host after the rounds: its output, less all that is its own."""

    kind = b"statement"
    output: AgentOutput | None = None
    error: str = ""
    injection: list[tuple[float, float]] | None = None
    masked_cost: str | None = None
    counters: dict[str, int] = Field(default_factory=dict)


class Minutes(Paper):
    """The outputs of the host's own participants."""

    kind = b"minutes"
    outputs: dict[str, dict[str, Any] | None]
    errors: dict[str, str]
    counters: dict[str, dict[str, int]]
    cut_short: str = ""
    """Why the host ended the market before all had finished."""


class Receipt(Paper):
    """What the host tells one member in the end."""

    kind = b"receipt"
    member: str
    status: Status
    reason: str
    rounds: int
    absent: list[str]
    expelled: list[str]
    warnings: list[str]
    details: dict[str, Any]
    """The host's `proven_gap`, `network` and `decisions`, and whether the optimum is only `local`."""
    trades: dict[str, SignedTrade]
    injection: list[tuple[float, float]]
    network_price: list[tuple[float, float]]
    bill: dict[str, float]


class HostPapers(Record):
    format_version: Literal[1]
    opening: Opening
    statements: dict[str, SignedPaper]
    minutes: SignedPaper


class MemberPapers(Record):
    format_version: Literal[1]
    admission: SignedPaper
    statement: SignedPaper
    receipt: SignedPaper | None


def is_signed(trade: SignedTrade, holder: str, partner: str, opening: Opening) -> bool:
    """Whether both ends signed it. `holder` sells what is positive."""
    statement = trade_statement(holder, partner, np.array(trade.kw), np.array(trade.price))
    if trade.promised is not None:
        statement = promise_statement(trade.promised, statement)
    run_id, keys = opening.run_id, opening.keys
    try:
        return all(
            verify_signature(run_id, keys[end], statement, bytes.fromhex(trade.signatures[end]))
            for end in (holder, partner)
        )
    except (KeyError, ValueError):
        return False


def mirrored(trade: SignedTrade) -> SignedTrade:
    """As the other end holds it."""
    return trade.changed(kw=[-kw + 0.0 for kw in trade.kw])


def masked(cost: float, id: str, identity: Identity, opening: Opening) -> str:
    """Each pair of members shares a secret number, which one adds and the other takes away.

    So the sum over all members is their total cost, and any smaller sum is noise.
    """
    total, run_id, keys = round(cost / _UNIT), opening.run_id, opening.keys
    for other in opening.nonces.keys() - {id}:
        shared = crypto_scalarmult(identity.curve_secret, curve_public(keys[other]))
        mask = hashlib.blake2b(f"peerwatt/mask/{run_id}".encode(), key=shared, digest_size=16).digest()
        total += int.from_bytes(mask) * (1 if id < other else -1)
    return f"{total % _MODULUS:032x}"


def unmasked(costs: Mapping[str, str]) -> float:
    half = _MODULUS // 2
    return ((sum(int(cost, 16) for cost in costs.values()) + half) % _MODULUS - half) * _UNIT
