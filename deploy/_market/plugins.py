"""Refuses, before a run, a penalty rule or a detector from another package that could not serve in it."""

from collections.abc import Iterator
from contextlib import contextmanager

from peerwatt.agents._market.algorithms import trial_fault
from peerwatt.coordinator._market.detector import Detector
from peerwatt.coordinator._market.stopping import market_terms
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._registry import Choice


def check_choices(scenario: MarketScenario) -> None:
    if rule := scenario.market.penalty_rule:
        with _blaming("market.penalty_rule", rule):
            if fault := trial_fault(market_terms(scenario), rule):
                remedy = "Treat each link by itself, and draw no random numbers"
                raise InputError(Problem("", "", f"the rule {rule.kind!r} {fault}", remedy))
    for at, detector in enumerate(scenario.detection.detector):
        with _blaming(f"detection.detector.{at}", detector):
            if type(Detector._chosen(detector)).inspect is Detector.inspect:
                raise InputError(Problem("", "", f"the detector {detector.kind!r} has no method `inspect`"))


@contextmanager
def _blaming(key: str, choice: Choice) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(Problem("", key, one.message, one.remedy) for one in error.problems) from error
    except Exception as error:  # It is somebody else's code.
        message = f"{choice.kind!r} raised {type(error).__name__}: {error}"
        raise InputError(Problem("", key, message)) from error
