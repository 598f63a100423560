"""The one list of schemes. Each scheme's parts lie in subfolders of one name, and are found by that.

| part | module | holds |
| --- | --- | --- |
| its scenario | `scenario/FOLDER/schema.py` | `SCENARIO` |
| its programs | `program.py` in `agents/FOLDER/`, `netmanager/FOLDER/` or `coordinator/FOLDER/` | `run` |
| its participants | `deploy/FOLDER/cast.py` | `cast` |
| its results | `outcome/FOLDER/assemble.py` | `assemble` |
| its checks | `verification/FOLDER/verify.py` | `verify` |
| its report | `report/FOLDER/report.py` | `REPORT` |

A community's market file and results are found by name too, in `community/`. Finding a part by name is the
only way in which a layer reaches one above it.
"""

import importlib
from types import ModuleType

SCHEMES = {
    "p2p": "_market",
    "microgrids": "_microgrids",
    "phase-balancing": "_phases",
}
DEFAULT_SCHEME = next(iter(SCHEMES))

_HOMES = {"agent": "agents", "manager": "netmanager", "supervisor": "coordinator"}
_FIRST_NAMES = {
    "peerwatt.agents._market.program:agent": "p2p/agent",
    "peerwatt.netmanager._market.program:manager": "p2p/manager",
    "peerwatt.coordinator._supervisor:supervisor": "p2p/supervisor",
    "peerwatt.agents._microgrids.program:party": "microgrids/agent",
    "peerwatt.agents._phases.program:run": "phase-balancing/agent",
    "peerwatt.netmanager._phases.program:run": "phase-balancing/manager",
}
"""What the first provisioned folders call their programs."""


def scheme_module(scheme: str, layer: str, name: str) -> ModuleType:
    """Imports only the part that is asked for."""
    return importlib.import_module(f"peerwatt.{layer}.{SCHEMES[scheme]}.{name}")


def community_module(name: str) -> ModuleType:
    return importlib.import_module(f"peerwatt.community.{name}")


def program_path(program: str) -> tuple[str, str]:
    """The module and function of a program called `SCHEME/agent`, `SCHEME/manager` or `SCHEME/supervisor`.

    A program that is not ours goes by `module:function`.
    """
    program = _FIRST_NAMES.get(program, program)
    scheme, _, kind = program.partition("/")
    if scheme in SCHEMES and kind in _HOMES:
        return f"peerwatt.{_HOMES[kind]}.{SCHEMES[scheme]}.program", "run"
    module, _, function = program.partition(":")
    return module, function
