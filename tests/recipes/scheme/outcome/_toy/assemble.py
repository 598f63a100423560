"""The sum, as the first neighbour found it."""

from peerwatt.agents._toy.program import Total
from peerwatt.outcome._scheme import Outcome, Table, outputs_as


def assemble(scenario, record):
    totals = outputs_as(Total, record, record.nodes)
    if len(totals) < len(scenario.agent):
        return Outcome("not_converged", rounds=1, reason="a neighbour is missing")
    table = Table(("interval", "kw"), list(enumerate(totals[scenario.agent[0].id].kw)))
    return Outcome("converged", rounds=1, tables={"total.csv": table})
