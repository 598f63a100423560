"""The report of one run."""

from collections.abc import Callable, Iterable
from itertools import chain

from peerwatt._report import answer, rounds
from peerwatt._report._market.days import days_page
from peerwatt._report.blocks import Answer, Block, Card, Chapter, Page, Remark
from peerwatt._report.detection import detection
from peerwatt._report.rounds import History
from peerwatt._report.scheme import SchemeReport, Topics
from peerwatt.outcome._stored import MEMBER, StoredResult
from peerwatt.protocol._schemes import community_module, scheme_module
from peerwatt.schema._errors import InputError


def result_page(result: StoredResult) -> Page:
    if result.of_days:
        return days_page(result)
    if result.of_replay or result.side == MEMBER:
        page: Page = community_module("_replay.page" if result.of_replay else "_report").page(result)
        return page
    scenario, summary = result.scenario, result.summary
    report = _scheme_report(result)
    history = History(result.events())
    decisions = summary.get("decisions") or history.decisions
    of_the_run: Topics = {
        "Detection" if history.suspicion else "Decisions": lambda: detection(history, decisions),
        "Convergence": lambda: rounds.convergence(history, scenario.currency),
        "Messages": lambda: chain(
            rounds.messages(summary), rounds.incidents(history), rounds.unfinished(summary)
        ),
    }
    # What went wrong comes before tables that were never agreed.
    of_the_run = {} if result.central else of_the_run
    topics = report.topics() | of_the_run if report.stands else of_the_run | report.topics()
    sections = [Chapter(title, blocks) for title, make in topics.items() if (blocks := _drawn(make))]
    horizon = f"{scenario.horizon.intervals} × {scenario.horizon.minutes:g} min"
    return Page(
        title=scenario.name or result.folder.name,
        subtitle=scenario.description,
        answers=[_answer(report)],
        sections=sections,
        facts=[report.name, horizon, *answer.facts(summary)],
        notices=[scenario.notice] if scenario.notice else [],
    )


def _scheme_report(result: StoredResult) -> SchemeReport:
    scheme = result.scenario.scheme
    module = community_module("_report") if result.side else scheme_module(scheme, "_report", "report")
    report: SchemeReport = module.REPORT(result)
    return report


def result_answer(result: StoredResult) -> Answer:
    if result.of_days or result.of_replay or result.side == MEMBER:
        return result_page(result).answers[0]
    return _answer(_scheme_report(result))


def _answer(report: SchemeReport) -> Answer:
    summary = report.summary
    try:
        middle = report.cards() if report.stands else list(map(answer.unanswered, report.questions))
    except (InputError, LookupError, ValueError):
        middle = [Card(question, "–", "No answer, since a file is damaged.") for question in report.questions]
    return Answer(
        [answer.cleared(summary), *middle, answer.cut_off(summary)],
        answer.notes(summary, stands=report.stands),
    )


def _drawn(make: Callable[[], Iterable[Block]]) -> list[Block]:
    """One damaged file costs its own section and not the report."""
    try:
        return list(make())
    except InputError as error:
        return [Remark(f"This cannot be drawn. {error}")]
    except (LookupError, ValueError) as error:
        return [Remark(f"This cannot be drawn, as the files do not fit their scenario: {error!r}")]
