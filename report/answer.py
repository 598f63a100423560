"""The top of a report: did it clear, what was saved, were the limits held, was anyone cut off."""

from collections.abc import Mapping, Sequence
from typing import Any

from peerwatt._report.blocks import Card
from peerwatt._report.numbers import amount, counted, is_number, percent
from peerwatt.schema._wording import listing, proven_within

Summary = Mapping[str, Any]
LIMITS = "Were the limits held?"
_FAILURES = {"not_converged": "Not converged", "infeasible": "Infeasible", "interrupted": "Interrupted"}


def cleared(summary: Summary) -> Card:
    rounds = counted(summary["rounds"], "round")
    if summary["status"] == "converged" and summary.get("central"):
        local = " The feeder's limits make this a local optimum only." * (
            summary.get("central_optimum") == "local"
        )
        detail = f"In one process, with no rounds or signatures.{local}"
        return Card("Did it clear?", "Solved centrally", detail, "good")
    if summary["status"] == "converged":
        took = f"in {rounds} and {amount(summary.get('wall_s'), 1)} s"
        return Card("Did it clear?", "Cleared", ", ".join(filter(None, (took, proven(summary)))), "good")
    after = f"after {rounds}" if summary["rounds"] else ""
    return Card("Did it clear?", _FAILURES[summary["status"]], after, "bad")


def proven(figures: Summary) -> str:
    gap = figures.get("proven_gap")
    return proven_within(gap, local=figures.get("proof") == "local") if is_number(gap) else ""


def unanswered(question: str) -> Card:
    return Card(question, "–", "No answer, since the run did not clear.")


def money(summary: Summary, value: Any) -> str:
    decimals = 2 if not is_number(value) or abs(value) >= 1 or value == 0 else None
    return f"{amount(value, decimals)} {summary.get('currency', '')}"


def limits(network: Summary) -> Card:
    """From the `network` entry of a summary."""
    detail = f"{amount(network.get('min_voltage_pu'), 3)} to {amount(network.get('max_voltage_pu'), 3)} pu"
    if is_number(network.get("max_loading")):
        detail += f", lines loaded up to {percent(network['max_loading'], 0)}"
    if network.get("managed") is False:
        detail += ", with no network manager"
    if network.get("within_limits"):
        return Card(LIMITS, "Held", detail, "good")
    return Card(LIMITS, "Broken", detail, "bad")


def cut_off(summary: Summary) -> Card:
    question = "Was anyone cut off?"
    links = [" – ".join(map(str, link)) for link in summary["cut_links"]]
    groups: list[tuple[str, str, Sequence[str]]] = [
        (f"{len(summary['expelled'])} expelled", "Expelled", summary["expelled"]),
        (f"{len(summary['absent'])} absent", "Absent", summary["absent"]),
        (f"{counted(len(links), 'link')} cut", "Links cut", links),
    ]
    found = [group for group in groups if group[2]]
    if found:
        detail = " ".join(f"{name}: {listing(names, 4)}." for _, name, names in found)
        return Card(question, found[0][0], detail, "warn")
    if summary["status"] == "interrupted":
        return unanswered(question)
    detail = f"All {len(summary['participants'])} participants stayed, and no link was cut."
    return Card(question, "Nobody", detail, "good" if summary["status"] == "converged" else "plain")


def notes(summary: Summary, *, stands: bool) -> list[str]:
    found = [str(warning) for warning in summary.get("warnings", ())]
    if summary["status"] == "converged":
        return found
    reason = str(summary.get("reason") or "no reason was recorded").rstrip(".")
    caution = "" if stands else " Nothing below is an agreed result."
    return [f"The run did not clear: {reason}.{caution}", *found]


def facts(summary: Summary) -> list[str]:
    if summary.get("central"):
        return [counted(len(summary["participants"]), "agent"), "solved centrally"]
    return [
        counted(len(summary["participants"]), "participant"),
        *(["simulated" if summary["simulated"] else "one process each"] if "simulated" in summary else []),
        *([f"seed {summary['seed']}"] if "seed" in summary else []),
        *(f"fault {fault}" for fault in summary.get("faults", ())),
    ]
