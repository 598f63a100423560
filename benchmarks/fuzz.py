"""Feeds our parsers damaged input. Anything but an answer or a clear input error is a find.

    python benchmarks/fuzz.py [--minutes 30] [--first 0] [TARGET ...]

The time is shared evenly. A case follows from its target and its seed, has 20 s, and may take 4 GB.
"""

import argparse
import itertools
import os
import random
import re
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from contextlib import chdir, suppress
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import msgpack
from meter_files import Writer

import peerwatt
from peerwatt.protocol._bus.envelopes import Posting, read_deliveries
from peerwatt.protocol._codec import Codec, seal
from peerwatt.protocol._market import offers, reports, trading
from peerwatt.protocol._program import Violation
from peerwatt.readers._exports import read_export
from peerwatt.readers._networks import read_network
from peerwatt.readers._networks.opendss_equivalent import equivalent
from peerwatt.readers._tables.stamps import parse_serial, parse_stamp

TESTS = Path(__file__).parents[1] / "tests"
TABLES = TESTS / "regressions/tables"
ODD = ("", "0", "-1", "1e308", "1e-320", "9" * 25, "nan", "inf", "24:00", "25:61", "0001-01-01", "9999-12-31")
ODD += (
    '"',
    "'",
    "\0",
    "\n",
    "\r",
    ";",
    ",",
    "\t",
    "(",
    "[",
    "]",
    "=",
    ":",
    "-",
    "²",
    "٣",
    "\ufdd0",
    "Z",
    "kWh",
)
MATPOWER = """function s = tiny
s.baseMVA = 1;
s.bus = [1 3 0 0 0 0 1 1 0 10 1 1.1 0.9; 7 1 900 0 0 0 1 1 0 10 1 1.1 0.9; 8 2 5 1 0 0 1 1 0 10 1 1.1 0.9];
s.gen = [1 0 0 Inf -Inf 1 100 1 10 0; 8 0.1 0 1 -1 1 100 1 10 0];
s.branch = [1, 7, 0.1, 0, 0, 0, 0, 0, 0, 0, 1; 7 8 0.01 0.02 0 2 0 0 1.01 0 1];
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD] = idx_bus;
base = (s.bus(1, 10) * 1e3)^2 / sqrt(s.baseMVA); pf = 0.85;
s.bus(2:end, [PD, QD]) = s.bus(2:end, [PD QD]) / 1e3 * sin(acos(pf));
"""


def damaged(text, draw):
    """With a few of its words or lines replaced, dropped, doubled or swapped."""
    for _ in range(draw.choice((1, 1, 2, 4, 12))):
        parts = re.split(draw.choice((r"(\n)", r"([\s,;=<>]+)", r"(\W)")), text)
        at, other = (int(len(parts) * draw.random() ** draw.choice((1, 4))) for _ in range(2))
        parts[at] = draw.choice(
            (draw.choice(ODD), parts[other], "", parts[at] * 2, parts[at] + draw.choice(ODD))
        )
        text = "".join(parts[: at + 1] if draw.random() < 0.05 else parts)
    return text


def tables(draw, folder):
    case = Writer(draw.randrange(10**6)).case()
    (folder / "t.csv").write_text(damaged(case.text, draw))
    keys = {key: value for key, value in case.truth.items() if draw.random() < 0.6}
    keys |= draw.choice(({}, {"fill": "linear"}, {"fill": "zero"}, {"uneven": True}, {"forecast": True}))
    owned = {draw.choice(("load", "pv")): [{"kw": {"series": case.series, "file": "t.csv", **keys}}]}
    with suppress(peerwatt.InputError):
        peerwatt.build({"horizon": case.horizon, "agent": [{"id": "a", **owned}]}, folder)
    read_export(folder / "t.csv", None, {})


def times(draw, _):
    cells = re.split(r"[;\t\n]", Writer(draw.randrange(10**6)).case().text)
    for text in (damaged(draw.choice(cells), draw) for _ in range(50)):
        parse_serial(text), parse_stamp(text, day_first=draw.random() < 0.5)


def records(draw, folder):
    """NEM12, and Green Button's XML."""
    source = draw.choice([*sorted(TABLES.glob("nem12*/meters/*")), TABLES / "green-button-xml/usage.xml"])
    (folder / "t.csv").write_text(damaged(source.read_text(), draw))
    export = read_export(folder / "t.csv", None, {})
    owned = [{"kw": one | {"file": "t.csv"}} for one in (*export.loads, *export.plants)]
    horizon = {"intervals": 2, "start": f"{export.spans[0][0]:%Y-%m-%d %H:%M}"}
    peerwatt.build({"horizon": horizon, "agent": [{"id": "a", "load": owned}]}, folder)


def matpower(draw, folder):
    (folder / "t.m").write_text(damaged(MATPOWER, draw))
    read_network(folder / "t.m")


def opendss(draw, folder):
    """In a child, as in the product, where a crash of the engine itself becomes an input error."""
    source = draw.choice(sorted(TESTS.glob("regressions/networks/**/*.dss")))
    (folder / "t.dss").write_text(damaged(source.read_text(), draw))
    if not (child := os.fork()):
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(5)
            with chdir(folder), suppress(peerwatt.InputError):
                equivalent(folder / "t.dss")
        except Exception as error:
            (folder / "find").write_text(described(error))
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    if (find := folder / "find").exists():
        raise RuntimeError(find.read_text())


@cache
def _bodies():
    """Those of a real market."""
    found, encode = [], Codec.encode

    def recorded(*given):
        found.append(msgpack.unpackb((frame := encode(*given))[:-4], strict_map_key=False))
        return frame

    with patch.object(Codec, "encode", recorded), tempfile.TemporaryDirectory() as folder:
        result = peerwatt.run(TESTS / "examples/congested-line", out=f"{folder}/out", simulate=True)
        return found, result.scenario.horizon.intervals


def _altered(value, draw):
    if isinstance(value, dict | list) and value and draw.random() < 0.9:
        value, key = value.copy(), draw.choice([*value] if isinstance(value, dict) else range(len(value)))
        value[key] = _altered(value[key], draw)
        return value
    noise = draw.randbytes(len(value) if isinstance(value, bytes) else 8)
    return draw.choice(
        (None, True, -1, 2**63, float("nan"), "", noise, noise[1:], [], {}, [value], {0: value})
    )


def frames(draw, _):
    sent, intervals = _bodies()
    readers = [offers.offer_reader(intervals, proving, 3) for proving in (True, False)]
    readers += [
        partial(kind.read, intervals=intervals) for kind in (trading.Injection, trading.NetworkAnswer)
    ]
    readers += [
        trading.Hello.read,
        reports.JudgeVerdict.read,
        partial(reports.read_report, sender="a", round=3),
    ]
    for fields in draw.choices(sent, k=50):
        packed = bytearray(msgpack.packb([*fields[:5], _altered(fields[5], draw)]))
        packed[draw.randrange(len(packed))] ^= draw.randrange(256) * (draw.random() < 0.3)
        with suppress(Violation):
            body = Codec(fields[1], "me").decode(fields[2], seal(bytes(packed)))[2]
            for read in readers:
                with suppress(Violation, AttributeError, TypeError, ValueError, OverflowError):
                    read(body)  # A session rejects the frame for any of these. A hang would be a find.
        posting = msgpack.unpackb(Posting(b"life", [("a", 1, bytes(packed))], 1, ["b"]).packed())
        for read, message in ((partial(Posting.read, peers=3), posting), (read_deliveries, [["a", b"box"]])):
            with suppress(Violation):
                read(msgpack.packb(_altered(message, draw)))


TARGETS = {one.__name__: one for one in (tables, times, records, matpower, opendss, frames)}


def described(error):
    last = [one for one in traceback.extract_tb(error.__traceback__) if "site-packages" not in one.filename][
        -1
    ]
    return f"{Path(last.filename).name}:{last.lineno} {type(error).__name__}: {str(error)[:100]}"


def attempt(target, seed):
    """The find, if there is one."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        try:
            TARGETS[target](random.Random(f"{target} {seed}"), Path(folder))
        except peerwatt.InputError:
            pass
        except Exception as error:
            return described(error)
    return None


def _too_long(*_):
    raise RuntimeError("it takes too long")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=list(TARGETS))
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    args, finds = parser.parse_args(), Counter()
    resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
    signal.signal(signal.SIGALRM, _too_long)
    for target in args.targets:
        end = time.monotonic() + 60 * args.minutes / len(args.targets)
        for seed in itertools.takewhile(
            lambda _, end=end: time.monotonic() < end, itertools.count(args.first)
        ):
            signal.alarm(20)
            if find := attempt(target, seed):
                finds[kind := re.sub(r"(Error): (?!\S+\.py).*", r"\1", find)] += 1
                print(*[target, seed, find] * (finds[kind] == 1), end="\n" * (finds[kind] == 1), flush=True)
        print(f"{target}: {seed + 1 - args.first} cases", flush=True)
    print(f"{finds.total()} finds of {len(finds)} kinds")
    sys.exit(bool(finds))


if __name__ == "__main__":
    main()
