"""The paper's attack on ieee37, in real processes. The honest run is in tests/market."""

import pytest
from detection_samples import attack, cleared, decided

import peerwatt

pytestmark = pytest.mark.slow
NOISE = "4,mode=noise,round=10,target=8"


def test_without_detection_it_does_not_converge(tmp_path):
    scenario = peerwatt.load("ieee37", {"detection.mode": "off", "market.max_rounds": 300})
    result = attack(tmp_path, scenario, NOISE, simulate=False)
    assert (result.status, result.summary["rounds"]) == ("not_converged", 300)


def test_the_supervisor_cuts_the_link_and_blames_the_sender_alone(tmp_path):
    result = attack(tmp_path, peerwatt.load("ieee37"), NOISE, simulate=False)
    assert decided(result) == [("cut", "equivocation", "4", "8"), ("expel", "equivocation", "4")]
    assert cleared(result, expelled=["4"])
