"""Costs of trading that depend on who sells to whom, and when."""

from collections.abc import Collection, Iterator, Sequence

from peerwatt.readers._references import TableFormat
from peerwatt.schema._rules import Finding
from peerwatt.schema._values import Section, Series, Share
from peerwatt.schema._wording import show, suggest


class Pair(Section):
    """A preference for or against trading in one direction. It is no payment."""

    seller: str
    """An agent's id."""
    buyer: str
    """Another's."""
    cost: Series
    """A further cost per kWh in that direction. A negative one is a benefit."""
    seller_share: Share = 0.0
    """The part that the seller bears, and the buyer the rest. It moves prices and bills, but no trade."""


class Fee(Section):
    """One agent's own fees, which it pays besides `trade_fee`. A negative one is a subsidy."""

    agent: str
    """Its id."""
    sell_fee: Series = 0.0
    """On what it sells to peers."""
    buy_fee: Series = 0.0
    """On what it buys from peers."""


class PreferenceTable(TableFormat):
    """Entries listed one a row, with their keys as columns. An `interval` column lets them vary in time."""

    file: str
    """A CSV or xlsx file."""


def misnamed(key: str, entries: Sequence[Pair | Fee], ids: Collection[str]) -> Iterator[Finding]:
    """Among the entries of `market.KEY`."""
    seen = set()
    for at, entry in enumerate(entries):
        names = {role: getattr(entry, role) for role in named_by(type(entry))}
        for role, name in names.items():
            if name not in ids:
                yield Finding(
                    ("market", key, at, role), f"there is no agent {show(name)}", suggest(name, ids)
                )
        if len(set(ends := tuple(names.values()))) < len(ends):
            yield Finding(("market", key, at), "names one agent twice", "Give two agents")
        elif ends in seen:
            yield Finding(
                ("market", key, at), f"{' to '.join(map(show, ends))} is listed already", "Keep one"
            )
        seen.add(ends)


def named_by(kind: type[Section]) -> list[str]:
    """The keys that hold agents' ids."""
    return [key for key, spec in kind.model_fields.items() if spec.annotation is str]
