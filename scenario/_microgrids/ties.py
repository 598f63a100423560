"""Tie-lines, and the graph that they make of the parties."""

from collections.abc import Iterable, Sequence

from pydantic import NonNegativeFloat, PositiveFloat

from peerwatt.schema._values import Section


class Tie(Section):
    """A line between two parties' networks. Ohms and amperes are referred to the voltage of `to_bus`."""

    from_party: str
    """Flows are measured at this end, and are positive away from it."""
    from_bus: str
    """A bus of `from_party`."""
    to_party: str
    """The party at the other end, which bears the line's loss."""
    to_bus: str
    """A bus of `to_party`."""
    r_ohm: NonNegativeFloat
    """Resistance."""
    x_ohm: NonNegativeFloat
    """Reactance."""
    rating_a: PositiveFloat
    """Most current."""
    phase_shifter: bool = False
    """Whether the angle across it is controlled. Each loop of ties needs one such tie."""

    @property
    def ends(self) -> tuple[str, str]:
        return self.from_party, self.to_party


def depths(root: str, ties: Sequence[Tie]) -> dict[str, int]:
    """How many tie-lines from the root each party is that can be reached from it, nearest first."""
    found, queue = {root: 0}, [root]
    for party in queue:
        for tie in ties:
            if party in tie.ends:
                for other in set(tie.ends) - found.keys():
                    found[other] = found[party] + 1
                    queue.append(other)
    return found


def split_loops(ties: Iterable[Tie]) -> tuple[list[Tie], list[Tie]]:
    """The ties of a spanning forest, and those that close loops. Phase shifters join the forest last."""
    forest: list[Tie] = []
    closing: list[Tie] = []
    for tie in sorted(ties, key=lambda tie: tie.phase_shifter):
        (closing if tie.to_party in depths(tie.from_party, forest) else forest).append(tie)
    return forest, closing


def reach(root: str, ties: Sequence[Tie]) -> int:
    """A bound on the longest path of a connected graph, and so on its diameter whichever ties are cut."""
    forest, closing = split_loops(ties)
    from_root = depths(root, forest)
    diameter = max(depths(max(from_root, key=from_root.__getitem__), forest).values())
    return min((diameter + 1) * (len(closing) + 1), len(from_root)) - 1
