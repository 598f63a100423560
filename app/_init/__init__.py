"""`peerwatt init`: a scenario folder to edit, which needs nothing outside itself.

It is drafted aside, and moved into place once it is known to load.
"""

import filecmp
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from peerwatt.readers._text import refusal
from peerwatt.scenario._cases import SCENARIO_FILE
from peerwatt.scenario._load import load_scenario
from peerwatt.schema._wording import listing


@contextmanager
def drafting(target: Path, *, force: bool) -> Iterator[Path]:
    """Without `force`, nothing is written if a file would be replaced by one that differs."""
    with tempfile.TemporaryDirectory(prefix="peerwatt-init-") as name:
        draft = Path(name)
        yield draft
        load_scenario(draft)
        files = sorted(path.relative_to(draft) for path in draft.rglob("*") if path.is_file())
        try:
            _check_free(draft, target, files, force=force)
            for file in files:
                (target / file).parent.mkdir(parents=True, exist_ok=True)
                # A link is replaced, and what it points at is left alone.
                (target / file).unlink(missing_ok=True)
                shutil.copyfile(draft / file, target / file)
        except OSError as error:
            file = Path(error.filename2 or error.filename or target)
            raise refusal(file, f"cannot be written: {error.strerror}", "Choose another folder") from None


def _check_free(draft: Path, target: Path, files: list[Path], *, force: bool) -> None:
    for file in files:
        blocked = [target / part for part in file.parents if (target / part).is_file()]
        if blocked or (target / file).is_dir():
            raise refusal((*blocked, target / file)[0], "is in the way", "Move it, or choose another folder")
    taken = [str(file) for file in files if (target / file).exists() and not _is_kept(draft, target, file)]
    if taken and not force:
        raise refusal(target, f"already holds {listing(taken)}", "Choose another folder, or add --force")


def _is_kept(draft: Path, target: Path, file: Path) -> bool:
    return file.name != SCENARIO_FILE and filecmp.cmp(draft / file, target / file, shallow=False)
