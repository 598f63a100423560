"""A rogue from another package."""

import sys

import pytest
from detection_samples import attack, cleared, market

import peerwatt

SAWS = """
import peerwatt


class Sawtooth(peerwatt.Rogue):
    defaults = {"size": 0.5}

    def offer(self, turn, price):
        kw = self.options["size"] * turn.typical_kw * (turn.age % 3 - 1)
        return price + kw * turn.price_per_kw
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    info = tmp_path / "site" / "saws-1.0.dist-info"
    info.mkdir(parents=True)
    (info.parent / "saws.py").write_text(SAWS)
    (info / "entry_points.txt").write_text(
        "[peerwatt.rogues]\nsawtooth = saws:Sawtooth\nodd = saws:peerwatt\n"
    )
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: saws\nVersion: 1.0\n")
    monkeypatch.syspath_prepend(info.parent)
    yield
    sys.modules.pop("saws", None)


def test_it_runs_and_is_caught(package, tmp_path):
    assert cleared(attack(tmp_path, market(), "mill,mode=sawtooth,round=5,size=0.2"), expelled=["mill"])


def test_an_entry_point_that_is_no_rogue_is_bad_input(package, tmp_path):
    with pytest.raises(peerwatt.InputError, match="no subclass"):
        attack(tmp_path, market(), "mill,mode=odd")
