"""Remakes docs/commands.md from the commands' own help. `make docs` runs it."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from peerwatt._cli import COMMANDS, command_parser

PAGE = Path(__file__).parents[1] / "commands.md"

INTRODUCTION = """\
# Commands

<!-- Generated from the commands' help by `make docs`. Edit the help, not this page. -->

This page lists every command, and `peerwatt COMMAND --help` says more about each. An option
that several take is explained under the first.
`python -m peerwatt` is the same as `peerwatt`, and `peerwatt --version` prints the version. `CASE` is a
built-in case's name, a scenario file, or a folder that holds `scenario.toml`.

| exit status | meaning |
| --- | --- |
| 0 | Success |
| 1 | It ran, but did not converge, is infeasible, was interrupted or failed verification |
| 2 | Bad input. Each fault is named with its file, key and remedy |

Every command takes `--json`. Stdout then holds exactly one JSON object, and logs and progress go to stderr.
After an error the object has `"ok": false` and `error`; after bad input also `problems`, each with `file`,
`key`, `message` and `remedy`.

```sh
peerwatt run tests/examples/two-agents --json > summary.json
peerwatt run tests/examples/two-agents --set market.max_rounds=2  # exits 1
peerwatt run tests/examples/two-agents --set market.max_round=2   # exits 2
```
"""


def reference() -> str:
    first: dict[tuple[str, str], str] = {}
    return INTRODUCTION + "".join(f"{line}\n" for name in COMMANDS for line in _section(name, first))


def _section(name: str, first: dict[tuple[str, str], str]) -> Iterator[str]:
    """`first` has the command under which each argument and its help were listed."""
    parser = command_parser(name)
    listed = (action for action in parser._actions if action.help != argparse.SUPPRESS)
    actions = [action for action in listed if action.dest not in ("help", "json")]
    operands = [_operand(action) for action in actions if not action.option_strings]
    yield from ("", f"## {name}", "", f"`{' '.join(['peerwatt', name, *operands])}`", "")
    yield (parser.description or "").strip().partition("\n\n")[0]
    rows = [(_spelling(action), _text(action.help or "")) for action in actions]
    if own := [row for row in rows if first.setdefault(row, name) == name]:
        yield from ("", "| argument | meaning |", "| --- | --- |")
        yield from (f"| `{spelling}` | {meaning} |" for spelling, meaning in own)
    if shared := [f"`{row[0].split()[0]}`" for row in rows if row not in own and row[0].startswith("-")]:
        yield from ("", f"It also takes {', '.join(shared)}.")


def _operand(action: argparse.Action) -> str:
    name = action.metavar or action.dest.upper()
    return {"?": f"[{name}]", "*": f"[{name} ...]", "+": f"{name} ..."}.get(str(action.nargs), str(name))


def _spelling(action: argparse.Action) -> str:
    value = [] if action.nargs == 0 else [str(action.metavar or action.dest.upper())]
    return " ".join([*action.option_strings[-1:], *value])


def _text(help_text: str) -> str:
    return help_text.replace("%%", "%").replace("|", "\\|").replace("<", "&lt;")


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
