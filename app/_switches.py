"""`--no-network` and `--no-supervisor`, as changes to a scenario."""

from peerwatt.scenario._common import ScenarioBase
from peerwatt.scenario._errors import InputError, Problem


def switch_off(scenario: ScenarioBase, *, network: bool = False, supervisor: bool = False) -> ScenarioBase:
    """Switching off what a scenario does not have changes nothing."""
    if network:
        if scenario.scheme != "p2p":
            message = f"the {scenario.scheme} scheme cannot run without its operator"
            raise InputError(Problem("", "--no-network", message, "Leave the option out"))
        scenario = _without(scenario, "feeder", "manager")
    return _without(scenario, "detection", "supervisor") if supervisor else scenario


def _without(scenario: ScenarioBase, table: str, key: str) -> ScenarioBase:
    section = getattr(scenario, table, None)
    if section is None or not hasattr(section, key):
        return scenario
    return scenario.model_copy(update={table: section.model_copy(update={key: False})})
