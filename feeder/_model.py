"""A network as every reader delivers it: its balanced equivalent, and what tells its phases apart."""

from collections.abc import Iterable
from functools import cached_property
from typing import Literal, TypeAlias

from pydantic import BaseModel, ConfigDict

PHASES = ("a", "b", "c")
Phase: TypeAlias = Literal["a", "b", "c", "abc"]


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Bus(_Frozen):
    """Powers are three-phase totals. Loads and shunts consume when positive; shunts are given at 1 pu."""

    id: str
    kv: float
    p_kw: float = 0.0
    q_kvar: float = 0.0
    gen_kw: float = 0.0
    gen_kvar: float = 0.0
    shunt_kw: float = 0.0
    shunt_kvar: float = 0.0
    load_share_a: float | None = None
    """With the next two, the proportions of its load on the phases. With none given, they are equal."""
    load_share_b: float | None = None
    load_share_c: float | None = None
    gen_share_a: float | None = None
    gen_share_b: float | None = None
    gen_share_c: float | None = None
    g0_us: float | None = None
    """With the next, an admittance to earth for the zero sequence alone."""
    b0_us: float | None = None
    load_a_kw: float | None = None
    """With the next eleven, the part of the load or the generation that is on one phase, with its sign."""
    load_b_kw: float | None = None
    load_c_kw: float | None = None
    load_a_kvar: float | None = None
    load_b_kvar: float | None = None
    load_c_kvar: float | None = None
    gen_a_kw: float | None = None
    gen_b_kw: float | None = None
    gen_c_kw: float | None = None
    gen_a_kvar: float | None = None
    gen_b_kvar: float | None = None
    gen_c_kvar: float | None = None

    def shares(self, of: Literal["load", "gen"]) -> tuple[float, ...] | None:
        """On the phases a, b and c, by size. None if it does not tell them apart."""
        return self._given_shares(of) or _proportions([abs(kva) for kva in self._parts(of)])

    def on_phases(self, of: Literal["load", "gen"], even: Iterable[float] = (1 / 3,) * 3) -> list[complex]:
        """kW + j·kvar. What the phases' parts leave of the total goes by the shares, or else by `even`."""
        total = complex(self.p_kw, self.q_kvar) if of == "load" else complex(self.gen_kw, self.gen_kvar)
        parts = self._parts(of)
        rest = total - sum(parts)
        return [
            part + rest * share for part, share in zip(parts, self._given_shares(of) or even, strict=True)
        ]

    def _given_shares(self, of: str) -> tuple[float, ...] | None:
        return _proportions([getattr(self, f"{of}_share_{phase}") or 0.0 for phase in PHASES])

    def _parts(self, of: str) -> list[complex]:
        return [
            complex(getattr(self, f"{of}_{x}_kw") or 0, getattr(self, f"{of}_{x}_kvar") or 0) for x in PHASES
        ]


def _proportions(sizes: list[float]) -> tuple[float, ...] | None:
    return tuple(size / sum(sizes) for size in sizes) if sum(sizes) else None


class Line(_Frozen):
    """A line or a transformer: an ideal ratio at the from end, then a π section.

    Ohms, microsiemens (the whole section's) and the rating are referred to the to bus's voltage. `tap` is
    the ratio in per unit of the two buses' nominal voltages. Loading is the series current over the rating.
    """

    from_bus: str
    to_bus: str
    r_ohm: float
    x_ohm: float
    g_us: float = 0.0
    b_us: float = 0.0
    tap: float = 1.0
    shift_deg: float = 0.0
    rating_a: float | None = None
    length_km: float | None = None
    closed: bool = True
    failures_per_year: float | None = None
    repair_hours: float | None = None
    r0_ohm: float | None = None
    """With the next, the zero-sequence impedance."""
    x0_ohm: float | None = None
    vector_group: str | None = None
    """A transformer's windings, such as Dyn11, with those at the from end first."""
    on_phases: str | None = None
    """The phases of a line that has fewer than three, such as `b` or `ac`."""


class Feeder(_Frozen):
    """Every bus is connected to the one slack bus through closed lines."""

    buses: tuple[Bus, ...]
    lines: tuple[Line, ...]
    slack: str
    slack_pu: float = 1.0
    notes: tuple[str, ...] = ()
    """What the reader dropped or approximated."""

    @cached_property
    def index(self) -> dict[str, int]:
        """Each bus's position in `buses`."""
        return {bus.id: position for position, bus in enumerate(self.buses)}

    @cached_property
    def closed_lines(self) -> tuple[Line, ...]:
        return tuple(line for line in self.lines if line.closed)

    @property
    def is_radial(self) -> bool:
        return len(self.closed_lines) == len(self.buses) - 1
