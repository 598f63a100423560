"""Serve a read-only page that follows a run, until Ctrl-C. The run need not have begun."""

import argparse
import signal
from contextlib import suppress
from pathlib import Path

from peerwatt._console import say, show_now


def arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="the run's result folder")
    add("--host", default="127.0.0.1", help="the address to listen on (default: 127.0.0.1)")
    add("--port", type=int, default=8765, metavar="N", help="0 takes any free port (default: 8765)")


def main(args: argparse.Namespace) -> int:
    from peerwatt._report.serve import LiveServer

    with LiveServer(args.folder, args.host, args.port) as server, suppress(KeyboardInterrupt):
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a container stops at once
        if not args.folder.exists():
            say(f"{args.folder} does not exist yet. The page will follow it once it does.")
        if args.host not in ("127.0.0.1", "::1", "localhost"):
            say(f"The page has no password: whoever can reach {args.host} can read the result.")
        show_now(args, {"ok": True, "url": server.url}, [f"Watching {args.folder} at {server.url}"])
        server.serve_forever()
    return 0
