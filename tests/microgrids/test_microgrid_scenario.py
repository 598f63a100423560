"""Bad scenarios are refused with the cause."""

import pytest
from microgrid_samples import chain, microgrid, scenario, tie, unit

from peerwatt.scenario._microgrids.ties import reach
from peerwatt.schema._errors import InputError

A, B = microgrid("a"), microgrid("b")
STAR = [tie("operator", "a"), tie("operator", "b")]
RING = chain(3)
RING["network"]["lines"].append({"from_bus": "3", "to_bus": "1", "r_ohm": 1, "x_ohm": 1})


@pytest.mark.parametrize(
    ("microgrids", "ties", "message"),
    [
        ([A, A], STAR[:1], "duplicate id"),
        ([A, B], STAR[:1], "microgrid.b: no tie-lines lead to it"),
        ([A], STAR, "tie.1.to_party: there is no party"),
        ([A], [tie("operator", "a", to_bus="9")], "tie.0.to_bus: the feeder of"),
        ([A], [tie("operator", "a"), tie("a", "operator")], "second tie-line"),
        ([A], [tie("operator", "a"), tie("a", "a")], "joins a party to itself"),
        ([A], [tie("operator", "a", ohm=0)], "no impedance"),
        ([A, B], [*STAR, tie("a", "b")], "tie.2: closes a loop"),
        ([A | {"feeder": RING}], None, "microgrid.a.feeder: the network has loops"),
        ([A | {"generator": [unit(bus="7")]}], None, "microgrid.a.generator.0.bus"),
        ([A | {"generator": [unit(min_kw=300)]}], None, "above max_kw"),
        ([A | {"generator": [unit(min_kw=50, max_kva=40)]}], None, "below min_kw"),
        ([A | {"generator": [unit(initial_kw=5, initially_on=False)]}], None, "initially_on is false"),
        ([A | {"risk": {}}], None, "has no errors"),
        ([A | {"risk": {"demand_errors": [[[1, 2]] * 3]}}], None, "too few days"),
        ([A | {"risk": {"demand_errors": [[[1, 2]] * 6, [[1, 2]] * 7]}}], None, "from 6 to 7 days"),
        ([A | {"risk": {"demand_errors": [[[1, 2]] * 6], "shortage_price": -1}}], None, "is negative"),
    ],
)
def test_a_fault_is_named(microgrids, ties, message):
    with pytest.raises(InputError, match=message):
        scenario(microgrids, ties)


def test_reach_covers_the_longest_way_round_a_loop():
    assert reach("operator", scenario([A, B], STAR).tie) == 2
    names = [*"abcd"]
    ties = [*(tie("operator", name) for name in names), tie("a", "b", phase_shifter=True)]
    # With the line from the operator to a cut, a is three tie-lines from c.
    assert 3 <= reach("operator", scenario(list(map(microgrid, names)), ties).tie) <= 4
