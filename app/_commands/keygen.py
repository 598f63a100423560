"""Make your own key pair, so that your secret key never leaves your machine.

Hand NAME.pub to whoever runs `peerwatt provision`, and start with `peerwatt node DIR --key NAME.key`.
"""

import argparse
from pathlib import Path

from peerwatt._console import say, show
from peerwatt.schema._errors import InputError, Problem


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="writes NAME.key and NAME.pub")


def main(args: argparse.Namespace) -> int:
    from peerwatt.deploy._files import write_identity, write_whole
    from peerwatt.protocol._keys import Identity

    secret, public = (Path(args.name.removesuffix(".key") + suffix) for suffix in (".key", ".pub"))
    if taken := [path for path in (secret, public) if path.exists()]:
        raise InputError(Problem(str(path), "", "exists already", "Give another name") for path in taken)
    identity = Identity.generate()
    try:
        secret.parent.mkdir(parents=True, exist_ok=True)
        write_identity(secret, identity)
        write_whole(public, identity.public + "\n")
    except OSError as error:
        raise InputError(Problem(str(secret), "", f"cannot be written ({error.strerror})")) from None
    say(f"Keep {secret} to yourself, and hand over {public}.")
    answer = {"public_key": identity.public, "secret_file": str(secret), "public_file": str(public)}
    show(args, answer, [identity.public])
    return 0
