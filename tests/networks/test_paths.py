import itertools
import subprocess
import sys

import numpy as np
import pytest
from feeder_samples import awkward_feeder

from peerwatt.feeder._model import Bus, Feeder, Line
from peerwatt.scenario._common import FeederSection
from peerwatt.scenario._market.paths import nearest, path_sums


def street(*more):
    buses = (Bus(id="mv", kv=4), *(Bus(id=name, kv=0.4) for name in "abc"), Bus(id="far", kv=4))
    lines = (
        Line(from_bus="mv", to_bus="far", r_ohm=300, x_ohm=400),
        Line(from_bus="mv", to_bus="a", r_ohm=0, x_ohm=1, failures_per_year=2, repair_hours=438),
        Line(from_bus="b", to_bus="a", r_ohm=3, x_ohm=4, length_km=2),
        Line(from_bus="a", to_bus="c", r_ohm=0, x_ohm=0, length_km=0),
    )
    feeder = Feeder(buses=buses, lines=lines + more, slack="mv")
    return FeederSection(network=feeder, failures_per_km_year=1, repair_hours=87.6)


def test_sums_refer_ohms_to_the_commonest_level():
    distance, risk = path_sums(street(), [("b", "c"), ("far", "b"), ("a", "a")])
    assert distance == pytest.approx([5, 11, 0])
    assert risk == pytest.approx([0.02, 0.13, 0])


@pytest.mark.parametrize(("closed", "expected"), [(True, (2, 0.01)), (False, (5, 0.02))])
def test_a_tie_line_counts_only_when_closed(closed, expected):
    section = street(Line(from_bus="b", to_bus="c", r_ohm=2, x_ohm=0, closed=closed))
    assert np.concatenate(path_sums(section, [("a", "b")])) == pytest.approx(expected)


@pytest.mark.parametrize("loops", [0, 3])
def test_all_pairs_match_floyd_warshall(loops):
    feeder = awkward_feeder(300, loops=loops)
    best = np.where(np.eye(300), 0, np.inf)
    risk = np.zeros_like(best)
    for line in feeder.closed_lines:
        f, t = feeder.index[line.from_bus], feeder.index[line.to_bus]
        best[f, t] = best[t, f] = np.hypot(line.r_ohm, line.x_ohm)
        risk[f, t] = risk[t, f] = 0.4 / 8760 * (1 if line.length_km is None else line.length_km)
    for k in range(300):
        shorter = best[:, [k]] + best[k] < best
        risk = np.where(shorter, risk[:, [k]] + risk[k], risk)
        best = np.where(shorter, best[:, [k]] + best[k], best)
    pairs = list(itertools.product(feeder.index, repeat=2))
    found = np.reshape(path_sums(FeederSection(network=feeder), pairs), (2, 300, 300))
    np.testing.assert_allclose(found, [best, risk], atol=1e-10)
    assert (found == found.transpose(0, 2, 1)).all()


def test_nearest_leaves_oneself_out_and_breaks_ties_by_order():
    assert nearest(street(), ["b", "a", "c", "b", "far"], 2) == [[3, 1], [2, 0], [1, 0], [0, 1], [1, 2]]
    assert nearest(street(), ["a", "b"], 5) == [[1], [0]]


def test_no_pairs_give_empty_sums():
    assert [len(sums) for sums in path_sums(street(), [])] == [0, 0]


def test_the_module_does_not_load_scipy():
    code = "import sys, peerwatt.scenario._market.paths; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
