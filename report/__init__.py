"""The report and the live view: pages of cards, charts and tables that need nothing from outside."""

from pathlib import Path

from peerwatt._report.compare import comparison_page
from peerwatt._report.render import render
from peerwatt._report.single import result_page
from peerwatt.outcome._files import replacing
from peerwatt.outcome._folder import REPORT
from peerwatt.outcome._stored import StoredResult
from peerwatt.schema._errors import InputError, Problem


def write_report(result: StoredResult, other: StoredResult | None = None, *, out: Path | None = None) -> Path:
    """By default `report.html`, or for two results `comparison.html`, in the first one's folder."""
    path = out or result.folder / (REPORT if other is None else "comparison.html")
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(Problem(str(path), "", "is not the name of a web page", "End it with .html"))
    if other and (days := [each.folder for each in (result, other) if each.of_days or each.of_replay]):
        raise InputError(Problem(str(days[0]), "", "holds several days", "Compare single days' folders"))
    html = render(result_page(result) if other is None else comparison_page(result, other))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            file.write(html)
    except OSError as error:
        message = f"cannot be written ({error.strerror})"
        raise InputError(Problem(str(path), "", message, "Give another --out")) from None
    return path
