"""How long each row of a table lasts, and which rows are strays."""

import numpy as np

from peerwatt.readers._tables.moments import Moments
from peerwatt.readers._tables.table import MISSING, InputTable
from peerwatt.readers._tables.zones import DAY, HOUR, Flags, Integers
from peerwatt.schema._wording import listing

_LEAST_RUN = 3


def without_strays(table: InputTable, moments: Moments) -> tuple[Moments, list[str]]:
    """Sorted rows, less those that copy the one before or are empty and between two steps. Also the notes."""
    steps = np.diff(moments.walls - moments.offsets)
    if not steps.any() or (steps == steps[0]).all():
        return moments, []
    usual, twins, empty = (
        commonest(steps[steps > 0]),
        np.r_[False, steps == 0],
        np.zeros(len(steps) + 1, bool),
    )
    empty[1:-1] = (steps[:-1] > 0) & (steps[1:] > 0) & (steps[:-1] + steps[1:] == usual)
    blank, changes = np.zeros(len(empty), dtype=bool), np.zeros(len(empty), dtype=int)
    for position in range(len(table.columns)):
        if not len(suspects := np.flatnonzero(twins | empty)):
            break
        cells = table.cells(position)
        pairs = zip(moments.rows[suspects].tolist(), moments.rows[suspects - 1].tolist(), strict=True)
        same, missing = np.array(
            [(cells[one] == cells[other], cells[one].casefold() in MISSING) for one, other in pairs]
        ).T
        twins[suspects] &= same
        blank[suspects] |= missing & ~same
        changes[suspects] += ~same & ~missing
        empty &= changes <= 1  # Its time is the one cell that may differ.
    empty &= blank
    notes = [
        f"{table.name}: left out {_rows(table, moments, which)}, {why}"
        for which, why in (
            (twins, "for repeating another row cell for cell"),
            (empty, "for being empty and off the step"),
        )
        if which.any()
    ]
    return moments.only(~twins & ~empty), notes


def _rows(table: InputTable, moments: Moments, which: Flags) -> str:
    numbers = [str(table.row_numbers[row]) for row in moments.rows[which].tolist()]
    return f"row{'s' * (len(numbers) > 1)} {listing(numbers, 4)}"


def commonest(steps: Integers) -> int:
    sizes, counts = np.unique(steps, return_counts=True)
    return int(sizes[counts.argmax()])


def is_uneven(instants: Integers) -> bool:
    """Whether many rows come at no multiple of the commonest step, as those of a logger do."""
    steps = np.diff(np.unique(instants)).astype(np.int64)
    return bool(len(steps) > 2 and np.count_nonzero(steps % commonest(steps)) > max(len(steps) / 5, 2))


def uneven_lengths(instants: Integers, lone_step: int, *, ends: bool) -> Integers:
    """Each row reaches to its neighbour, and the outermost is like the one beside it."""
    steps = np.diff(instants) if len(instants) > 1 else np.array([lone_step])
    return np.asarray(np.r_[steps[0], steps] if ends else np.r_[steps, steps[-1]])[: len(instants)]


def stated_lengths(moments: Moments, guessed: Integers) -> Integers:
    """As each row says. A row that ends on the clock where the next begins lasts until then in real time."""
    spans, instants = moments.spans, moments.walls - moments.offsets
    if 2 * np.count_nonzero(spans > guessed) > len(spans) > 1:
        return guessed  # These are the ends of something else, such as a billing period.
    meets = np.r_[(np.diff(moments.walls) == spans[:-1]) & (np.diff(instants) > 0), False]
    lengths = np.where(meets, np.diff(instants, append=0), spans)
    # With no zone, such a row may span an hour that the clocks skip. The gap then is asked about.
    leaps = (lengths == guessed + HOUR) & (moments.walls % DAY < 4 * HOUR) & (~moments.zoned | ~meets)
    wraps = (lengths > DAY - HOUR) & (lengths <= DAY) & (guessed <= HOUR)
    return np.where((spans <= 0) | leaps | wraps, guessed, lengths)


def usual_lengths(instants: Integers, lone_step: int, *, ends: bool) -> Integers:
    """Each row's step: the commonest, or another that lasts for a day or up to the table's start or end."""
    distinct, inverse = np.unique(instants, return_inverse=True)
    if len(distinct) == 1:
        return np.full(len(instants), lone_step)
    steps = np.diff(distinct)
    sizes, counts = np.unique(steps, return_counts=True)
    first = np.flatnonzero(np.diff(steps, prepend=0))
    runs, size = np.diff(first, append=len(steps)), steps[first]
    lasting = (runs * size >= DAY) | (first == 0) | (first + runs == len(steps))
    sound = np.repeat(
        (size == sizes[counts.argmax()]) | ((runs >= _LEAST_RUN) & (size <= HOUR) & lasting), runs
    )
    # Beside a gap, a row lasts as long as its neighbour on the other side.
    steps, sound = (steps[::-1], sound[::-1]) if ends else (steps, sound)
    lengths = steps[np.maximum.accumulate(np.where(sound, np.arange(len(steps)), sound.argmax()))]
    lengths = np.r_[lengths, lengths[-1]]
    return np.asarray((lengths[::-1] if ends else lengths)[inverse])
