"""The participants of the microgrid scheme: the distribution operator and each microgrid, and nobody else."""

from peerwatt.agents._microgrids.brief import briefs
from peerwatt.protocol._program import Part
from peerwatt.scenario._microgrids.schema import MicrogridScenario


def cast(scenario: MicrogridScenario) -> list[Part]:
    return [
        Part(
            id=name,
            role="operator" if brief.grid else "microgrid",
            program=f"{scenario.scheme}/agent",
            peers=tuple(tie.peer for tie in brief.ties),
            data=brief.model_dump(mode="json"),
        )
        for name, brief in briefs(scenario).items()
    ]
