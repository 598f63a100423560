"""The command line.

Only the module of the command that was asked for is imported. With `--json`, stdout carries exactly one
JSON object whatever happens, and all else that anything prints goes to stderr.
"""

import argparse
import gc
import importlib
import io
import os
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from peerwatt._console import JsonOut, say
from peerwatt.deploy._forkclient import GC_THRESHOLD, ONE_THREAD
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._writing import failure_text

# Each command is the module of the same name in `_commands`, with `_` for `-`.
COMMANDS = {
    "run": "Run a scenario, one process a participant",
    "verify": "Judge a result from its files",
    "cases": "List the built-in cases",
    "check": "Validate a scenario and report all its faults at once",
    "init": "Write a commented scenario to edit, from a case or from your feeder",
    "feeder": "Read a network and print its AC power flow at nominal load",
    "provision": "Write each participant's own files, and the deployment files",
    "node": "Run one participant from its own files",
    "keygen": "Make your own key pair",
    "merge": "Merge the participants' own outputs into one result",
    "split": "Turn a scenario into a community's public file, host and owners",
    "found": "Start a new community, as its host",
    "host": "Host a community's markets, day after day or just one",
    "invite": "Admit a member to your community, with one line of text",
    "remove": "End a membership, or withdraw an invitation",
    "propose": "Change a community's prices or rules, with its members' consent",
    "join": "Take part in a community's markets as one owner",
    "unit": "Write a systemd unit and a Compose file that keep a service running",
    "backup": "Copy all that a host's or an owner's service must not lose",
    "rehearse": "Run a whole community on a fast clock, with simulated homes",
    "settle": "Bill what the meters show was really delivered",
    "replay": "Go through past readings, and show what a community would have saved",
    "baselines": "Set a result beside no trading, a pool, mid-market sharing and a double auction",
    "sweep": "Run a grid of settings, faults and seeds into one table",
    "soak": "Repeat a run under faults, and check each one",
    "report": "Write a run's report, or set two runs side by side",
    "watch": "Follow a run in the browser",
}

BAD_INPUT = 2


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(Problem("", "", message, f"See `{self.prog} --help`"))


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command and returns the exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    # Set before numpy is imported, and inherited by every participant.
    os.environ.update(ONE_THREAD)
    gc.set_threshold(GC_THRESHOLD)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A name may have letters that the locale lacks.
            stream.reconfigure(errors="backslashreplace")
    try:
        if "--json" not in words:
            status = _attempt(words, None)[0]
            sys.stdout.flush()
            return status
        with JsonOut() as json_out:
            status, answer = _attempt([word for word in words if word != "--json"], json_out)
            json_out.write({"ok": status == 0} if answer is None else answer)
        return status
    except OSError as error:
        if not isinstance(error, BrokenPipeError):  # A reader such as `head` may go when it likes.
            say(f"error: {failure_text(error)}")
        # Keeps the interpreter from flushing again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _attempt(words: list[str], json_out: JsonOut | None) -> tuple[int, Any]:
    """The exit status, and the object for `--json`."""
    try:
        return _dispatch(words, json_out)
    except SystemExit as stop:  # after --help
        return (stop.code or 0) if isinstance(stop.code, int | None) else 1, None
    except InputError as error:
        for problem in error.problems:
            say(f"error: {problem}")
        return BAD_INPUT, _failure(str(error), problems=[vars(problem) for problem in error.problems])
    except KeyboardInterrupt:
        say("interrupted")
        return 1, _failure("interrupted", status="interrupted")
    except BrokenPipeError:
        raise
    except OSError as error:
        say(f"error: {failure_text(error)}")
        return 1, _failure(failure_text(error))
    except Exception as error:
        sys.excepthook(type(error), error, error.__traceback__)
        return 1, _failure(f"internal error: {error!r}")


def _failure(message: str, **more: Any) -> dict[str, Any]:
    return {"ok": False, "error": message, **more}


def _dispatch(words: list[str], json_out: JsonOut | None) -> tuple[int, Any]:
    if not words or words[0] not in COMMANDS:
        return _without_command(words)
    args = argparse.Namespace(json=json_out is not None, json_out=json_out, answer=None)
    command_parser(words[0]).parse_args(words[1:], args)
    status: int = _module(words[0]).main(args)
    return status, args.answer


def _module(command: str) -> Any:
    return importlib.import_module(f"peerwatt._commands.{command.replace('-', '_')}")


def command_parser(command: str) -> argparse.ArgumentParser:
    module = _module(command)
    parser = _Parser(
        prog=f"peerwatt {command}",
        description=module.__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    module.arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object on stdout")
    return parser


def _without_command(words: list[str]) -> tuple[int, Any]:
    if words == ["--version"]:
        from peerwatt import __version__

        print(f"peerwatt {__version__}")
        return 0, {"version": __version__}
    if not words:
        say(*_overview())
        raise InputError(Problem("", "", "no command given"))
    if words[0] in ("-h", "--help", "help"):
        print(*_overview(), sep="\n")
        return 0, {"commands": COMMANDS}
    from difflib import get_close_matches

    near = get_close_matches(words[0], COMMANDS, n=1)
    remedy = f"Did you mean `peerwatt {near[0]}`?" if near else "See `peerwatt --help`"
    raise InputError(Problem("", "", f"there is no command {words[0]!r}", remedy))


def _overview() -> list[str]:
    width = max(map(len, COMMANDS))
    return [
        "usage: peerwatt [--version] COMMAND [--help] [--json] ...",
        "",
        "A peer-to-peer energy market that runs as real processes over ZeroMQ.",
        "",
        "commands:",
        *(f"  {name:{width}}  {purpose}" for name, purpose in COMMANDS.items()),
        "",
        "Start with `peerwatt run ieee37`.",
        "Exit status: 0 success; 1 it ran, but did not clear or failed verification; 2 bad input.",
    ]
