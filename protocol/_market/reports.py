"""Signed offers, reports and verdicts. These messages are public.

An offer's `worst` is the interval of the sender's largest imbalance in the round before, or −1. Its
`signature` is on `offer_statement`. Traders do not sign.

From round 1, every participant sends the supervisor `{}`, or `report` and `report_signature` on the round
before. Without a supervisor, these two keys are added to each offer and injection. `report` is a msgpack map
of the fields of `LinkReport`, with `figures` as float64 and each exhibit as [signer, statement, signature].
An agent lists the manager last among its `partners`.

The supervisor answers the reports sent in round k with one `JudgeVerdict` for all, read in round k + 2. So
nobody waits for it in a normal round, and loss changes no decision. Its empty keys are left out. Nobody
closes on or before a round in which something is cut.
"""

import struct
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Any, NamedTuple, Self, TypeAlias

import msgpack

from peerwatt.protocol._fields import pack_floats, read, read_floats
from peerwatt.protocol._market.columns import COLUMNS
from peerwatt.protocol._market.trading import Offer
from peerwatt.protocol._program import Body, Floats, Notary, Reader, Violation

_OFFER = struct.Struct("<5sqq")
_TAG = blake2b(digest_size=6)
_pack = msgpack.Packer(buf_size=1024).pack
Roster: TypeAlias = Collection[str] | None


class SignedBytes(NamedTuple):
    signer: str
    statement: bytes
    signature: bytes

    @classmethod
    def from_plain(cls, plain: Mapping[str, str]) -> Self:
        return cls(plain["signer"], bytes.fromhex(plain["statement"]), bytes.fromhex(plain["signature"]))

    @classmethod
    def read(cls, fields: Any) -> Self:
        if tuple(map(type, fields)) != (str, bytes, bytes):
            raise Violation("shape", "an exhibit is not a name, a statement and a signature")
        return cls(*fields)

    def plain(self) -> dict[str, str]:
        return {"signer": self.signer, "statement": self.statement.hex(), "signature": self.signature.hex()}


def offer_statement(round: int, offer: Offer) -> bytes:
    return _OFFER.pack(b"offer", round, offer.worst) + offer.marginal + offer.objections


def round_of_offer(statement: bytes) -> int | None:
    if len(statement) < _OFFER.size or not statement.startswith(b"offer"):
        return None
    return int(_OFFER.unpack_from(statement)[1])


def tag(statement: bytes, signature: bytes) -> int:
    """48 bits, which a float holds. The signature salts it, so a judge cannot guess the offer from it."""
    digest = _TAG.copy()
    digest.update(statement + signature)
    return int.from_bytes(digest.digest(), "little")


def tag_of(round: int, worst: int, marginal: bytes, objections: bytes, signature: bytes) -> int:
    """Of the offer with these fields."""
    return tag(b"".join((_OFFER.pack(b"offer", round, worst), marginal, objections)), signature)


@dataclass(frozen=True)
class LinkReport:
    """A participant's account of its links in one round. It is sent in the next."""

    round: int
    partners: tuple[str, ...]
    figures: Floats
    """[2, links, columns]: its own end of each link, then the other end."""
    objections: bytes = b""
    excuse: bool = False
    """It owns up to a backward answer or a groundless objection, so this report is no evidence of either."""
    exhibits: tuple[SignedBytes, ...] = ()
    """Disputed offers that it received."""
    signed: SignedBytes | None = field(default=None, compare=False)

    def sign(self, signer: str, notary: Notary) -> Self:
        content = {
            "round": self.round,
            "partners": self.partners,
            "figures": pack_floats(self.figures),
            "objections": self.objections,
            "excuse": self.excuse,
            "exhibits": self.exhibits,
        }
        statement = _pack(content)
        signed = SignedBytes(signer, statement, notary.vouch(statement))
        return type(self)(
            self.round, self.partners, self.figures, self.objections, self.excuse, self.exhibits, signed
        )

    def body(self) -> Body:
        assert self.signed
        return {"report": self.signed.statement, "report_signature": self.signed.signature}


def read_report(body: Body, sender: str, round: int, roster: Roster = None) -> LinkReport | None:
    """The report on `round`, if the body has one. Its signature is for third parties, and is not checked."""
    if "report" not in body:
        return None
    signed = SignedBytes(sender, read(body, "report", bytes), read(body, "report_signature", bytes))
    content = msgpack.unpackb(signed.statement, use_list=False)
    partners = read(content, "partners", tuple)
    names = set(partners)
    if read(content, "round", int) != round or len(names) < len(partners) or sender in names:
        raise Violation("shape", "a report is of another round, or repeats a name")
    if not (set(map(type, names)) <= {str} if roster is None else names.issubset(roster)):
        raise Violation("shape", "a report names a stranger")
    figures = read_floats(content, "figures", 2 * len(partners) * COLUMNS).reshape(2, -1, COLUMNS)
    exhibits = tuple(map(SignedBytes.read, read(content, "exhibits", tuple)))
    if len(exhibits) > len(partners):
        raise Violation("shape", "a report has more exhibits than links")
    objections, excuse = read(content, "objections", bytes), read(content, "excuse", bool)
    return LinkReport(round, partners, figures, objections, excuse, exhibits, signed)


def with_report(reader: Reader, sender: str, round: int, roster: Roster = None) -> Reader:
    return lambda body: (reader(body), read_report(body, sender, round, roster))


def report_in(signed: SignedBytes) -> LinkReport | None:
    """The report that a statement holds, if it is one."""
    try:
        body = {"report": signed.statement, "report_signature": signed.signature}
        return read_report(body, signed.signer, msgpack.unpackb(signed.statement)["round"])
    except (Violation, ValueError, TypeError, LookupError):
        return None


def sighting(agent: str, breach: str) -> bytes:
    """What the network manager signs of a breach that it saw at first hand."""
    statement: bytes = msgpack.packb(["saw", agent, breach])
    return statement


@dataclass
class JudgeVerdict:
    """What a judge wants done."""

    cut: list[tuple[str, str]] = field(default_factory=list)
    out: dict[str, str] = field(default_factory=dict)
    """Who must leave the market: "expelled" with blame, or "excluded" without."""
    show: list[tuple[str, str, int]] = field(default_factory=list)
    """The first is to show the offer that the second sent it in that round."""
    proofs: dict[str, tuple[str, tuple[SignedBytes, ...]]] = field(default_factory=dict)
    """For each agent that is expelled, the test that it failed and the statements that show it."""

    @property
    def acts(self) -> bool:
        return bool(self.cut or self.out)

    def ended_for(self, id: str) -> dict[str, str]:
        """Those with whom this participant must stop dealing, and why."""
        cut = {ends[ends[0] == id]: "cut" for ends in self.cut if id in ends}
        return cut | self.out

    def body(self) -> Body:
        return {name: value for name, value in vars(self).items() if value}

    @classmethod
    def read(cls, body: Body) -> Self:
        return cls(
            [(str(one), str(other)) for one, other in body.get("cut", ())],
            {str(id): str(cause) for id, cause in body.get("out", {}).items()},
            [(str(witness), str(accused), int(round)) for witness, accused, round in body.get("show", ())],
            {
                str(id): (str(test), tuple(map(SignedBytes.read, statements)))
                for id, (test, statements) in body.get("proofs", {}).items()
            },
        )
