"""What `host --serve` and `join --serve` share."""

import argparse
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from peerwatt._commands._options import side_options
from peerwatt._console import show_now
from peerwatt.schema._errors import InputError, Problem


def check_mode(args: argparse.Namespace, *of_one_market: str, other: bool = False) -> None:
    """`other` says that the command was asked for something besides one market or a service."""
    if args.serve or (other and not args.out):
        for name in ("out", "force", *of_one_market):
            if getattr(args, name):
                raise InputError(Problem("", f"--{name}", "applies only to a single market", "Leave it out"))
    elif not args.out:
        raise InputError(
            Problem("", "--out", "is missing", "Give a result folder for one market, or --serve")
        )
    if args.pages and not args.serve:
        raise InputError(Problem("", "--pages", "applies only with --serve", "Leave it out"))


def check_faults(texts: Sequence[str]) -> None:
    from peerwatt.protocol._faults import Chance, Delay, FaultError, parse_fault

    for text in texts:
        with suppress(FaultError):
            if isinstance(parse_fault(text), Chance | Delay):
                continue
        remedy = "A service takes loss, delay, duplicate or corrupt, as in loss:rate=0.1"
        raise InputError(Problem("", f"--fault {text}", "cannot be carried out", remedy))


def run_service(args: argparse.Namespace, folder: Path, serve: Callable[..., None]) -> int:
    """Being stopped is how a service ends, so that is no failure."""
    from peerwatt.community._service.jobs import Troubles
    from peerwatt.deploy._signals import sigterm_as_interrupt

    check_faults(args.fault)

    def ready(url: str) -> None:
        show_now(args, {"ok": True, "pages": url}, [f"Serving {folder}. Its pages are at {url}"])

    with sigterm_as_interrupt(), suppress(KeyboardInterrupt):
        serve(folder, side_options(args), args.pages, Troubles(quiet=args.quiet), ready)
    return 0
