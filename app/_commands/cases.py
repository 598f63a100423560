"""List the built-in cases.

`peerwatt run NAME` runs one, and `peerwatt init DIR --from NAME` copies it for you to edit.
"""

import argparse

from peerwatt._console import show, table


def arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def main(args: argparse.Namespace) -> int:
    from peerwatt.scenario._cases import describe_cases

    cases = describe_cases()
    show(
        args,
        {"cases": cases},
        table(("name", "scheme", "description"), (list(case.values()) for case in cases)),
    )
    return 0
