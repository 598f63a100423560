"""What a penalty rule or a detector of your own is written against. docs/plugins.md shows how."""

from peerwatt.agents._market.penalty_rule import LinkRound, PenaltyRule
from peerwatt.coordinator._market.case import Decision, Reports
from peerwatt.coordinator._market.detector import Detector

__all__ = ["Decision", "Detector", "LinkRound", "PenaltyRule", "Reports"]
