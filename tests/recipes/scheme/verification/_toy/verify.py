"""Adds the draws up again from the scenario."""

from peerwatt.outcome._scheme import Table, Verdict
from peerwatt.verification._rederived import differences


def verify(result):
    scenario = result.scenario
    kw = -sum(agent.idle_injection(scenario.horizon)[:, 0] for agent in scenario.agent)
    expected = {"total.csv": Table(("interval", "kw"), list(enumerate(kw.tolist())))}
    return Verdict({"peak_kw": float(kw.max())}, list(differences(result, expected, {})))
