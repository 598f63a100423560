"""OpenDSS scripts. The engine runs in a process of its own, in an empty folder.

It is native code with global settings, so this keeps a crash on a damaged file, and any report that it might
write, away from the caller.
"""

import json
import subprocess
import sys
import tempfile
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path

from peerwatt.readers._networks.draft import missing_extra
from peerwatt.readers._networks.reading import Imported
from peerwatt.readers._text import refusal
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._writing import write_text

_PATIENCE_S = 600  # Longer reads larger models, and reports a script that hangs later.
_ANSWER = "answer.json"


def read(path: Path) -> Imported:
    if find_spec("dss") is None:
        raise missing_extra(path, "opendss")
    with tempfile.TemporaryDirectory(prefix="peerwatt-") as folder:
        command = [sys.executable, "-m", __name__, str(path.absolute())]
        try:
            done = subprocess.run(
                command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, timeout=_PATIENCE_S
            )
        except subprocess.TimeoutExpired:
            raise refusal(path, f"OpenDSS did not finish this script in {_PATIENCE_S} s") from None
        if not (Path(folder) / _ANSWER).exists():
            cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2] or done.returncode
            raise refusal(path, f"OpenDSS stopped on this script ({cause})", "Check that OpenDSS solves it")
        answer = json.loads((Path(folder) / _ANSWER).read_bytes())
    if "problems" in answer:
        raise InputError(Problem(**problem) for problem in answer["problems"])
    return Imported.model_validate(answer)


def _serve(path: Path) -> None:
    from peerwatt.readers._networks.opendss_equivalent import equivalent

    answer = Path(_ANSWER).absolute()
    try:
        text = equivalent(path).model_dump_json()
    except InputError as error:
        text = json.dumps({"problems": [asdict(problem) for problem in error.problems]})
    write_text(answer, text)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
