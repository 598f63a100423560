"""Tests that send Ctrl-C need it to arrive, but a shell starts background jobs with it ignored."""

import signal

signal.signal(signal.SIGINT, signal.default_int_handler)
