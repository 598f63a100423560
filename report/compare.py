"""Two runs side by side."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from peerwatt._report import charts
from peerwatt._report.blocks import Block, Chapter, Chart, Listing, Number, Page, Remark
from peerwatt._report.numbers import amount, cell, is_number
from peerwatt._report.single import result_page
from peerwatt._report.tables import number, stored_rows
from peerwatt.outcome._stored import StoredResult
from peerwatt.schema._errors import InputError
from peerwatt.schema._wording import listing

# Label, path in the summary, factor, decimals.
_OF_THE_RESULT = (
    ("Total cost ({currency})", "total_cost", 1, 2),
    ("Saving ({currency})", "saving", 1, 2),
    ("Energy traded (kWh)", "traded_kwh", 1, 1),
    ("Lowest voltage (pu)", "network.min_voltage_pu", 1, 4),
    ("Highest voltage (pu)", "network.max_voltage_pu", 1, 4),
    ("Highest loading (%)", "network.max_loading", 100, 1),
)
_OF_THE_RUN = (
    ("Rounds", "rounds", 1, 0),
    ("Time (s)", "wall_s", 1, 1),
    ("Messages sent", "messages.sent", 1, 0),
    ("Messages lost", "messages.dropped", 1, 0),
)
_MOST_SETTINGS = 40


def comparison_page(first: StoredResult, second: StoredResult) -> Page:
    a, b = result_page(first), result_page(second)
    names = [result.folder.resolve().name for result in (first, second)]
    if names[0] == names[1]:
        names = ["/".join(result.folder.resolve().parts[-2:]) for result in (first, second)]
    differences = [_figures(first, second), _settings(first, second), *_bills(first, second)]
    by_title = [{section.title: section.blocks for section in page.sections} for page in (a, b)]
    return Page(
        title=f"{names[0]} beside {names[1]}",
        subtitle=a.subtitle if a.subtitle == b.subtitle else "",
        answers=[
            replace(page.answers[0], label=f"{letter}: {name}")
            for letter, name, page in zip("AB", names, (a, b), strict=True)
        ],
        sections=[
            Chapter("Differences", differences),
            *(
                Chapter(
                    title, list(_pairs(by_title[0].get(title, ()), by_title[1].get(title, ()))), paired=True
                )
                for title in by_title[0] | by_title[1]
            ),
        ],
        facts=[fact for fact in a.facts if fact in b.facts],
        notices=list(dict.fromkeys([*a.notices, *b.notices])),
    )


def _pairs(first: Sequence[Block], second: Sequence[Block]) -> Iterator[Block]:
    sides = [{block.title: block for block in blocks} for blocks in (first, second)]
    for title in sides[0] | sides[1]:
        pair = [side.get(title, Remark("This run has none.")) for side in sides]
        # A large feeder needs the page's whole width, so the two are set one above the other.
        wide = any(isinstance(block, Chart) and block.wide and block.height > 600 for block in pair)
        for letter, block in zip("AB", pair, strict=True):
            yield replace(block, title=f"{letter}: {title}".rstrip(": "), wide=wide)


def _figures(first: StoredResult, second: StoredResult) -> Listing:
    currencies = dict.fromkeys(result.scenario.currency for result in (first, second))
    rows = []
    for figure in (*_OF_THE_RESULT, *_OF_THE_RUN):
        label, path, factor, decimals = figure
        found = [
            _at(result.summary, path)
            if figure in _OF_THE_RUN or result.summary["status"] == "converged"
            else None
            for result in (first, second)
        ]
        a, b = (factor * value if is_number(value) else None for value in found)
        comparable = len(currencies) == 1 or "{currency}" not in label
        change = b - a if a is not None and b is not None and comparable else None
        if a is not None or b is not None:
            name = label.format(currency=", ".join(currencies))
            rows.append((name, cell(a, decimals), cell(b, decimals), _signed(change, decimals)))
    return Listing("Key figures", ("", "A", "B", "B − A"), rows)


def _signed(change: float | None, decimals: int) -> Number:
    sign = "+" if change is not None and round(change, decimals) > 0 else ""
    return Number(change or 0.0, sign + amount(change, decimals))


def _at(data: Any, path: str) -> Any:
    for key in path.split("."):
        data = data.get(key) if isinstance(data, Mapping) else None
    return data


def _settings(first: StoredResult, second: StoredResult) -> Block:
    a, b = (
        {key: result.summary.get(key) for key in ("faults", "seed", "simulated")}
        | result.scenario.model_dump(mode="json", exclude={"name", "description"})
        for result in (first, second)
    )
    rows = list(_changes(a, b, ""))
    if not rows:
        return Remark("Both have the same scenario, seed and faults.", "What was set differently", wide=False)
    note = f"The first {_MOST_SETTINGS} of {len(rows):,}." if len(rows) > _MOST_SETTINGS else ""
    return Listing("What was set differently", ("Key", "A", "B"), rows[:_MOST_SETTINGS], note)


def _changes(a: Any, b: Any, key: str) -> Iterator[tuple[str, str, str]]:
    if a == b:
        return
    if isinstance(a, dict) and isinstance(b, dict):
        for name in a | b:
            yield from _changes(a.get(name), b.get(name), f"{key}.{name}" if key else name)
    elif _is_tables(a) and _is_tables(b) and len(a) == len(b):
        for position, (one, other) in enumerate(zip(a, b, strict=True)):
            yield from _changes(one, other, f"{key}[{one.get('id', position)}]")
    else:
        yield key, _brief(a), _brief(b)


def _is_tables(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def _brief(value: Any) -> str:
    if value is None or value == []:
        return "none"
    if isinstance(value, dict):
        return "given"
    if _is_tables(value):
        return f"{len(value)} given"
    if isinstance(value, list):
        return listing([_brief(item) for item in value], 4)
    return str(value).lower() if isinstance(value, bool) else f"{value:g}" if is_number(value) else str(value)


def _bills(first: StoredResult, second: StoredResult) -> Iterator[Chart]:
    currency = first.scenario.currency
    if currency != second.scenario.currency or any(
        r.summary["status"] != "converged" for r in (first, second)
    ):
        return
    with suppress(InputError, ValueError):  # Each run's own section says what is wrong with its file.
        a, b = (
            {row["agent"]: number(row, "total") for row in stored_rows(result, "bills.csv")}
            for result in (first, second)
        )
        changes = {agent: b[agent] - a[agent] for agent in a if agent in b}
        if any(changes.values()):
            colours = [charts.ORANGE if change > 0 else charts.BLUE for change in changes.values()]
            trace = charts.bars("B − A", list(changes.values()), colours, x=charts.labels(changes))
            layout = {"xaxis": charts.names_axis("Agent"), "yaxis": charts.axis(f"B − A ({currency})")}
            yield Chart("Change in each bill", [trace], layout, "Above zero, it pays more in B.", wide=True)
