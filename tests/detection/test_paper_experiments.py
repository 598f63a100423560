"""The paper's attack on ieee37, in real processes. The honest run is in tests/market."""

import pytest
from detection_samples import attack, cleared, decided

import peerwatt

pytestmark = pytest.mark.slow
NOISE = "4,mode=noise,round=10,target=8"


def test_without_detection_it_does_not_converge(tmp_path):
    scenario = peerwatt.load("ieee37", {"detection.mode": "off", "market.max_rounds": 200})
    result = attack(tmp_path, scenario, NOISE, simulate=False)
    assert (result.status, result.summary["rounds"]) == ("not_converged", 200)


def test_the_supervisor_cuts_the_link_and_blames_the_sender_alone(tmp_path):
    result = attack(tmp_path, peerwatt.load("ieee37"), NOISE, simulate=False)
    assert decided(result) == [("cut", "equivocation", "4", "8"), ("expel", "equivocation", "4")]
    assert cleared(result, expelled=["4"])


@pytest.mark.parametrize("target", [",target=8", ""], ids=["to 8", "to all"])
def test_the_spread_passes_its_threshold_soon_and_points_to_the_sender(tmp_path, target):
    scenario = peerwatt.load("ieee37", {"detection.mode": "watch", "market.max_rounds": 15})
    result = attack(tmp_path, scenario, f"4,mode=noise,round=10{target}")
    seen = [event for event in result.events() if event["event"] == "suspicion"]
    above = [event["round"] for event in seen if event["spread"] > event["threshold"]]
    assert above[0] >= 10 and above[-2:] == [13, 14]
    shares = seen[-1]["distribution"]
    assert max(shares, key=shares.get) == "4"
