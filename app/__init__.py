"""A peer-to-peer energy market that runs as real processes over ZeroMQ.

    result = peerwatt.run("ieee37")
    assert peerwatt.verify(result).ok

The names in `__all__` are the whole public interface. Every participant imports this package, so each name
is imported only when it is first used.
"""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from peerwatt._api import Result, build, load, open_result, report, run, verify
    from peerwatt._studies.api import baselines, sweep
    from peerwatt._studies.study import Study
    from peerwatt.agents._market.rogues import Rogue, Turn
    from peerwatt.devices._model import DeviceModel
    from peerwatt.outcome._scheme import Verdict
    from peerwatt.scenario._common import ScenarioBase as Scenario
    from peerwatt.schema._errors import InputError, Problem
    from peerwatt.schema._values import Horizon

__version__ = "0.1.0"

__all__ = [
    "DeviceModel",
    "Horizon",
    "InputError",
    "Problem",
    "Result",
    "Rogue",
    "Scenario",
    "Study",
    "Turn",
    "Verdict",
    "baselines",
    "build",
    "load",
    "open_result",
    "report",
    "run",
    "sweep",
    "verify",
]

# Where the names live that are not in `_api`.
_HOMES = {
    "DeviceModel": "devices._model:DeviceModel",
    "Horizon": "schema._values:Horizon",
    "InputError": "schema._errors:InputError",
    "Problem": "schema._errors:Problem",
    "Rogue": "agents._market.rogues:Rogue",
    "Turn": "agents._market.rogues:Turn",
    "Scenario": "scenario._common:ScenarioBase",
    "Verdict": "outcome._scheme:Verdict",
    "Study": "_studies.study:Study",
    "baselines": "_studies.api:baselines",
    "sweep": "_studies.api:sweep",
}

if not _typing.TYPE_CHECKING:  # so that a user's type checker still catches a misspelt name

    def __getattr__(name):
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module, attribute = _HOMES.get(name, f"_api:{name}").split(":")
        return getattr(_importlib.import_module(f"{__name__}.{module}"), attribute)

    def __dir__():
        return [*__all__, "__version__"]
