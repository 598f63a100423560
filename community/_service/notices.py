"""What the host publishes, and what a member reports. These messages are public.

A service's desk answers two more questions. Their papers are signed with `service` as the run id, and a
reader ignores the keys that it does not know.

- `apply`, with a signed `application` that has the new `public_key`, sent under the invitation's key: The
  answer has the member's `id`, and the signed `roster`.
- `report`, with its new `readings`, whether it `enters` the next market, any signed `consent`, and the serial
  of its last notice as `after`: The answer has the host's time as `now`, the serial up to which readings are
  `taken`, and the signed `notices` since then.

A notice is a `roster`, a `day` with its prices, a `call` to a market, its `outcome`, a `network` price or a
`statement`. A member that a call lists as `entered` joins that market like any other.
"""

from datetime import date
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import ConfigDict, Field

from peerwatt.community._results.papers import Paper, SignedPaper
from peerwatt.community._service.clock import Period
from peerwatt.schema._values import Record

SERVICE = "service"
"""In place of a run id, for what is signed outside any market."""
PUBLISHED = ("roster", "day", "call", "outcome", "network", "statement")
"""The kinds of the host's papers that its members get a copy of."""
REPORTED = ("meter", "claim")
"""The readings that a member passes on: its meter's mean kW fed in, and each day's steering cost."""
MOST_READINGS = 2_000
_Prices: TypeAlias = Annotated[list[float], Field(max_length=1500)]
Ending: TypeAlias = Literal["cleared", "idle", "failed", "missed"]


class Notice(Paper):
    """One of the host's papers, as its history holds it."""

    kind = b"notice"
    serial: int
    topic: str
    key: str
    member: str
    at: float | None
    body: dict[str, Any]


class Consent(Paper):
    kind = b"consent"
    rules: str
    """The digest of a rulebook."""


class Application(Paper):
    """Signed with the key that is to be listed, and sent under that of the invitation."""

    kind = b"application"
    invitation: str
    public_key: str


class _Open(Record):
    """A later release may add keys."""

    model_config = ConfigDict(extra="ignore")


class Roster(_Open):
    members: list[dict[str, Any]]
    address: str
    rules: dict[str, Any]
    proposed: dict[str, Any] | None
    waiting: list[str]
    """Those who have yet to consent to what is proposed."""


class Timed(_Open):
    day: str
    offset: int
    count: int
    start: int
    end: int

    @classmethod
    def fields_of(cls, period: Period) -> dict[str, Any]:
        return vars(period) | {"day": period.day.isoformat()}

    @property
    def period(self) -> Period:
        return Period(date.fromisoformat(self.day), self.offset, self.count, self.start, self.end)


class Call(Timed):
    """With the day's paper, it fixes one market."""

    ahead: int
    members: list[str]
    entered: dict[str, str]
    """The keys of those who trade for themselves. The stand-in trades for the rest."""
    error_kw: list[float] | None = None
    deadline_round: int | None = None


class Decision(Timed):
    """How a market ended. It is `idle` if no member entered it."""

    status: Ending
    reason: str = ""
    run_id: str = ""
    rounds: int = 0
    proven_gap: float | None = None
    traded: list[str] = Field(default_factory=list)
    price: list[float] = Field(default_factory=list)
    """What a kWh is expected to be worth among the members, with the look-ahead."""

    @property
    def in_words(self) -> str:
        rounds = f" in {self.rounds} rounds" if self.status == "cleared" else ""
        return f"{self.status}{rounds}: {self.reason}".removesuffix(": ")


class Report(_Open):
    """A member's regular question to the host."""

    model_config = ConfigDict(allow_inf_nan=False)
    after: Annotated[int, Field(ge=0, lt=2**63)]
    """The serial of the last notice that it has."""
    since: int = 0
    until: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """Its own serials, between which the `readings` lie."""
    readings: Annotated[
        list[tuple[Literal["meter", "claim"], int, float]], Field(max_length=MOST_READINGS)
    ] = Field(default_factory=list)
    enters: bool = False
    why: Annotated[str, Field(max_length=300)] = ""
    """Why it does not."""
    limits: dict[Literal["pays_at_most", "earns_at_least"], _Prices] | None = None
    """For each interval of an ordinary day, where it has a tariff of its own. None changes nothing."""
    consent: SignedPaper | None = None
    leaves: bool = False
