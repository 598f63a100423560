"""Refuses a launch that this machine cannot hold, before any process starts."""

import resource
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from peerwatt.protocol._program import Part
from peerwatt.protocol._record import BUS
from peerwatt.schema._errors import InputError, Problem

_MB = 1 << 20
_SHARED_BYTES = 300 * _MB
_PROCESS_BYTES = 18 * _MB
_PEER_BYTES = _MB // 8
_BASE_FILES = 32
_FILES_A_PEER = 3
_THREADS = 4
_ELSEWHERE = "use --simulate, or spread the participants over hosts with `peerwatt provision`"


def check_capacity(parts: Sequence[Part]) -> None:
    direct = parts[-1].role != BUS
    files = {part.id: files_needed(part, "ipc" if direct or part.role == BUS else None) for part in parts}
    if problems := [*_memory(parts), *_files(files), *_threads(parts)]:
        raise InputError(problems)


def files_needed(part: Part, listen: str | None) -> int:
    """One that listens nowhere has a single connection, to the bus."""
    each = 0 if listen is None else 1 if part.role == BUS else _FILES_A_PEER + 2 * listen.startswith("tcp")
    return _BASE_FILES + len(part.peers) * each


def claim_files(part: Part, listen: str | None) -> None:
    """Raises this process's soft limit on open files as far as `part` needs."""
    needed = files_needed(part, listen)
    if problems := list(_files({part.id: needed})):
        raise InputError(problems)
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 2 * needed  # Connections that are being replaced count twice.
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(wanted, _finite(hard)), hard))


def _finite(limit: int) -> int:
    return 2**62 if limit == resource.RLIM_INFINITY else limit


def _memory(parts: Sequence[Part]) -> Iterator[Problem]:
    needed = _SHARED_BYTES + sum(_PROCESS_BYTES + _PEER_BYTES * len(part.peers) for part in parts)
    if needed > (free := available_memory()):
        message = f"{len(parts)} processes need about {needed // _MB:,} MB, and {free // _MB:,} MB are free"
        yield Problem("", "", message, f"Free some memory, {_ELSEWHERE}")


def available_memory() -> int:
    """What the machine has free, or less if a container's limit says so."""
    import psutil  # A participant has no use for it.

    free: int = psutil.virtual_memory().available
    group = Path("/sys/fs/cgroup")
    with suppress(OSError, ValueError, KeyError):
        used = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())["anon"]
        free = min(free, int((group / "memory.max").read_text()) - int(used))
    return free


def _files(files: Mapping[str, int]) -> Iterator[Problem]:
    busiest = max(files, key=files.__getitem__)
    needed, limit = files[busiest], _finite(resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    if needed > limit:
        message = f"{busiest!r} needs {needed} open files for its peers, and the limit is {limit}"
        yield Problem("", "", message, f"Raise the hard limit (`ulimit -Hn {2 * needed}`), or use --simulate")
    with suppress(OSError, ValueError):
        used, _, most = map(int, Path("/proc/sys/fs/file-nr").read_text().split())
        if (total := sum(files.values())) > most - used:
            message = f"the run needs {total:,} open files, and the system has {most - used:,} left"
            yield Problem("", "", message, f"Raise the sysctl fs.file-max, {_ELSEWHERE}")


def _threads(parts: Sequence[Part]) -> Iterator[Problem]:
    needed, limit = _THREADS * len(parts), _finite(resource.getrlimit(resource.RLIMIT_NPROC)[0])
    if needed > limit:
        message = f"{len(parts)} processes need {needed} threads, and the limit is {limit}"
        yield Problem("", "", message, f"Raise it (`ulimit -u {2 * needed}`), {_ELSEWHERE}")
