"""The largest inputs that are accepted. Past them the readers refuse at once."""

MAX_FILE_BYTES = 2**30
MAX_SCENARIO_BYTES = 2**28
MAX_NETWORK_BYTES = 2**28
MAX_SHEET_CELLS = 100_000_000
MAX_INTERVALS = 40_000
MAX_AGENTS = 5_000
MAX_BUSES = 20_000
MAX_VALUES = 50_000_000
"""Numbers that all of a scenario's series and samples may hold together."""
MAX_ID_CHARS = 64
MAX_MAGNITUDE = 1e15
"""Solvers take larger numbers for infinity."""
