"""The graph whose nodes are parties and whose edges are tie-lines."""

from collections.abc import Iterable, Sequence

from peerwatt.scenario._microgrids import Tie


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
