"""Run one participant, or the bus, from its own files.

DIR is one of the folders that `peerwatt provision` wrote in `participants`. If the process is killed,
the same command rejoins the run. It leaves events.jsonl and record.json, which `peerwatt merge` takes.
"""

import argparse
import atexit
import gc
from pathlib import Path

from peerwatt._console import say, show
from peerwatt.schema._errors import InputError, Problem


def arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="the participant's folder")
    add("--key", type=Path, metavar="FILE", help="its secret key (default: DIR/secret.key)")
    add("--state", type=Path, metavar="DIR", help="where to write the journal and outputs (default: DIR)")
    add("--listen", metavar="tcp://HOST:PORT", help="listen here, and not where node.json says")
    add("--quiet", action="store_true", help="print nothing but errors")


def main(args: argparse.Namespace) -> int:
    from peerwatt.deploy._events import Follower
    from peerwatt.deploy._files import RECORD, Participant
    from peerwatt.deploy._signals import sigterm_as_interrupt
    from peerwatt.deploy._standalone import EventLog, run_standalone
    from peerwatt.outcome._events import EVENTS

    atexit.register(gc.freeze)  # Else the interpreter takes all its modules apart before it exits.
    with sigterm_as_interrupt():
        participant = Participant.load(args.folder, args.key, args.listen)
        state = args.state or args.folder
        try:
            state.mkdir(parents=True, exist_ok=True)
            (state / EVENTS).touch()
        except OSError as error:
            message = f"cannot be written to ({error.strerror})"
            raise InputError(Problem(str(state), "", message, "Give another --state")) from None
        record = run_standalone(participant, state, None if args.quiet else EventLog())
    events = Follower([state / EVENTS]).poll() if args.json else []
    show(
        args,
        {**record.model_dump(), "events": events},
        [f"{record.id!r} has ended: {state / RECORD}"] * (not args.quiet),
    )
    if record.error:
        say(f"error: {record.error}")
    planned = record.output is None and any(crash.restart_s is None for crash in participant.setup.crashes)
    return 1 if record.error and not planned else 0
