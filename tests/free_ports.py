"""Loopback ports for tests of provisioned runs, whose addresses must be fixed beforehand."""

import os
import socket
from contextlib import ExitStack


def free_ports(count):
    """Consecutive ports below the range that the kernel hands out, in a block picked by our pid."""
    for attempt in range(100):
        first = 12000 + (os.getpid() + attempt) % 300 * 50
        try:
            with ExitStack() as stack:
                for port in range(first, first + count):
                    stack.enter_context(socket.create_server(("127.0.0.1", port)))
        except OSError:
            continue
        return list(range(first, first + count))
    raise OSError("no free ports")
