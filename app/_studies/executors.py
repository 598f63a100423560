"""Where a sweep's points run: on this machine, on the caller's executor, or on a Dask cluster."""

import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from numbers import Integral
from typing import NamedTuple

from peerwatt.schema._errors import InputError, Problem

_UNKNOWN_WIDTH = 256
_CONNECT_S = 10
_NO_WORKER_S = 600.0
"""A cluster may start its workers only once it has work."""


class Pool(NamedTuple):
    executor: Executor
    width: Callable[[], int]
    """How many points to hand over at once. It raises `ConnectionError` once none can be run."""


@contextmanager
def pool(jobs: int | None, executor: Executor | None, scheduler: str | None) -> Iterator[Pool]:
    if jobs is not None and (isinstance(jobs, bool) or not isinstance(jobs, Integral) or jobs < 1):
        raise InputError(Problem("", "--jobs", f"is {jobs!r}", "Give a whole number, 1 or more"))
    if executor is not None and scheduler is not None:
        raise InputError(Problem("", "scheduler", "does not go with an executor", "Leave one of them out"))
    if scheduler is not None:
        with _cluster(scheduler, jobs) as cluster:
            yield cluster
    elif executor is not None:
        yield Pool(executor, lambda: jobs or _UNKNOWN_WIDTH)
    else:
        count = jobs or _cores()
        with ThreadPoolExecutor(count) as threads:  # Each waits for a process of its own.
            yield Pool(threads, lambda: 2 * count)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _cluster(address: str, jobs: int | None) -> Iterator[Pool]:
    """The scheduler itself hands the points of a lost worker to another."""
    try:
        from distributed import Client, Security
        from distributed.comm import get_address_host_port, parse_address
    except ImportError:
        remedy = "Install it: pip install 'peerwatt[dask]'"
        raise InputError(Problem("", "--scheduler", "needs Dask", remedy)) from None
    remedy = "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786"
    if not address.strip():  # Dask would start a cluster of its own.
        raise InputError(Problem("", "--scheduler", "is empty", remedy))
    try:
        # A client that fails on anything but a connection cannot close, and would hold up the exit.
        if not 0 < get_address_host_port(address)[1] < 2**16:
            raise ValueError("there is no such port")
        if parse_address(address)[0] == "tls" and not Security().get_connection_args("client")["ssl_context"]:
            raise ValueError("Dask's configuration has no certificates for TLS")
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(Problem("", "--scheduler", f"cannot reach {address} ({error})", remedy)) from None
    staffed = time.monotonic()

    def width() -> int:
        nonlocal staffed
        threads = None
        with suppress(OSError):
            threads = sum(client.nthreads().values()) if client.status == "running" else None
        if threads is None:
            raise ConnectionError(f"the scheduler at {address} is gone")
        if threads:
            staffed = time.monotonic()
        elif time.monotonic() > staffed + _NO_WORKER_S:
            raise ConnectionError(f"the scheduler at {address} has had no worker for {_NO_WORKER_S:.0f} s")
        return jobs or max(2 * threads, _UNKNOWN_WIDTH)

    with client:
        yield Pool(client.get_executor(pure=False), width)
