"""Draws the manual's diagrams as SVG. `make docs` runs it."""

from collections.abc import Iterator
from pathlib import Path

from peerwatt.coordinator._market.closing import TABLE, Event, State

PICTURES = Path(__file__).parents[1] / "pictures"
INK, SOFT, AGENT, OPTIONAL, PLAIN = "#1c2733", "#56626f", "#dcebf6", "#fdeebc", "#e5eaef"
LAYERS = (
    {
        "protocol": "Messages, keys, rounds, the bus, the simulator",
        "schema": "Sections, series, rules and errors",
    },
    {
        "solvers": "OSQP, Clarabel and HiGHS",
        "devices": "One kind to a file",
        "feeder": "Buses, lines and phases",
    },
    {"readers": "Other people's files: tables, meter exports and networks"},
    {"scenario": "Each scheme's scenario, its loading and the built-in cases"},
    {"coordinator": "The rule for closing, the proof's sums, the judge and the supervisor"},
    {
        "netmanager": "Feeder physics, prices, the phase operator",
        "agents": "Local problems, trading and rogues",
    },
    {"outcome": "Result folders, and the schedules and bills in them"},
    {"verification": "Central solves, and judging a result", "report": "Pages and charts"},
    {"deploy": "Provisioning, the launcher, containers, hosts and soak runs"},
    {"community": "Host and members, and settlement"},
    {"app": "The Python API and the command line"},
)


def text(x: float, y: float, words: str, *, bold: bool = False, anchor: str = "middle") -> str:
    style = f'font-weight="bold" fill="{INK}"' if bold else f'font-size="13" fill="{SOFT}"'
    return f'<text x="{x:g}" y="{y:g}" text-anchor="{anchor}" {style}>{words}</text>'


def box(x: float, y: float, width: float, title: str, detail: str, fill: str) -> Iterator[str]:
    """Centred on x, with its top at y."""
    height = 50 if detail else 32
    yield f'<rect x="{x - width / 2:g}" y="{y:g}" width="{width:g}" height="{height}" rx="6" fill="{fill}"/>'
    yield text(x, y + 21, title, bold=True)
    if detail:
        yield text(x, y + 39, detail)


def line(*ends: float, head: bool = True, dashed: bool = False) -> str:
    style = ' marker-end="url(#head)"' * head + ' stroke-dasharray="4 4"' * dashed
    points = " ".join(f"{end:g}" for end in ends)
    return f'<path d="M{points}" stroke="{SOFT}" stroke-width="1.5" fill="none"{style}/>'


def processes() -> Iterator[str]:
    yield from box(360, 125, 300, "The bus", "Passes sealed messages on", PLAIN)
    for x, name in ((130, "A"), (360, "B"), (590, "C")):
        yield from box(x, 15, 200, f"Agent {name}", "Its own devices and costs", AGENT)
        yield line(x, 65, 360 + (x - 360) / 2.5, 122)
    for x, name, holds in (
        (200, "Network manager", "The feeder and its limits"),
        (520, "Supervisor", "The agents' signed reports"),
    ):
        yield from box(x, 235, 220, name, holds, OPTIONAL)
        yield line(x, 235, 360 + (x - 360) / 2.5, 178)
    yield text(
        360, 312, "Arrows show who dials. An agent talks to its partners, the manager and the supervisor."
    )


def one_round() -> Iterator[str]:
    partner, agent, manager, supervisor = 80, 280, 470, 640
    for x, name in (
        (partner, "A partner"),
        (agent, "An agent"),
        (manager, "Network manager"),
        (supervisor, "Supervisor"),
    ):
        yield from box(x, 10, 150, name, "", AGENT if x <= agent else OPTIONAL)
        yield line(x, 42, x, 320, head=False, dashed=True)
    yield from box(180, 55, 330, "Each solves its own problem", "", PLAIN)
    yield from box(180, 232, 330, "Both work out the same new trade", "", PLAIN)
    yield from box(manager, 142, 150, "Checks the limits", "", PLAIN)
    for y, start, end, words in (
        (125, agent, manager, "planned injection"),
        (125, agent, partner, "marginal price"),
        (165, partner, agent, "marginal price"),
        (200, manager, agent, "network prices"),
        (100, agent, supervisor, "report on the last round"),
        (300, supervisor, agent, "verdict, read two rounds later"),
    ):
        yield line(start, y, end + (3 if end < start else -3), y)
        yield text(
            max(start, end) - 90 if supervisor in (start, end) and y < 200 else (start + end) / 2,
            y - 6,
            words,
        )


def layers() -> Iterator[str]:
    for level, folders in enumerate(reversed(LAYERS)):
        width = 660 / len(folders)
        for at, (name, holds) in enumerate(folders.items()):
            yield from box(50 + width * (at + 0.5), 10 + 56 * level, width - 6, f"{name}/", holds, AGENT)
    yield line(36, 14, 36, 56 * len(LAYERS))
    yield f'<g transform="rotate(-90)">{text(-28 * len(LAYERS), 26, "may import")}</g>'


def closing() -> Iterator[str]:
    """A step to the next state is straight. Other steps forward run above, and steps back below."""
    x, top = {state: 54 + 153 * at for at, state in enumerate(TABLE)}, 84
    arrows: dict[tuple[Event, State], list[float]] = {}
    for state, row in TABLE.items():
        yield from box(x[state], top, 92, state.name.title(), "", AGENT if row else OPTIONAL)
        for step in row.items():
            arrows.setdefault(step, []).append(x[state])
    lanes = {True: 0, False: 0}
    for (event, target), starts in sorted(arrows.items(), key=lambda arrow: len(arrow[1])):
        end, name = x[target], event.name.lower()
        for start in [start for start in starts if start + 153 == end and event is not Event.AGREED]:
            starts.remove(start)
            yield line(start + 46, top + 16, end - 48, top + 16)
            yield text(start + 76.5, top + 8, name)
        if starts:
            up = starts[0] < end
            lanes[up] += 1
            edge, y = (top, top - 30 * lanes[up]) if up else (top + 32, top + 32 + 30 * lanes[up])
            shift = (24 * lanes[up] - 36) * (1 if up else -1)
            for start in starts:
                yield line(start + shift, edge, start + shift, y, end + shift, y, end + shift, edge)
            yield text(end + (-60 if up else 60), y - 6, name)


def drawings() -> dict[Path, str]:
    head = '<marker id="head" viewBox="0 0 8 8" refX="7" refY="4" markerWidth="6" markerHeight="6" '
    head += f'orient="auto"><path d="M0 0 8 4 0 8z" fill="{SOFT}"/></marker>'
    font = 'font-family="Helvetica, Arial, sans-serif" font-size="15"'
    made = {}
    for name, height, shapes in (
        ("processes", 326, processes()),
        ("round", 330, one_round()),
        ("closing", 192, closing()),
        ("layers", 56 * len(LAYERS) + 14, layers()),
    ):
        size = f'width="720" height="{height}"'
        opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} viewBox="0 0 720 {height}" {font}>'
        made[PICTURES / f"{name}.svg"] = "\n".join(
            [opening, head, f'<rect {size} fill="white"/>', *shapes, "</svg>", ""]
        )
    return made


if __name__ == "__main__":
    for path, drawing in drawings().items():
        path.write_text(drawing, encoding="utf-8")
