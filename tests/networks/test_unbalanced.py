"""What the readers make of neutrals and of each phase's power, and how they check it under probe loads."""

import numpy as np
import pandapower as pp
import pytest
import unbalanced
from pytest import approx
from result_samples import REGRESSIONS
from street_samples import LATERALS, phase_voltages, saved, street, village

import peerwatt
from peerwatt._init.from_feeder import invent_sites
from peerwatt.feeder._model import Bus
from peerwatt.feeder._wiring import Wiring
from peerwatt.readers._networks import read_feeder, write_feeder
from peerwatt.readers._networks.opendss_equivalent import equivalent

SERVICE = (REGRESSIONS / "networks/two-wire-service.dss").read_text()
EARTHED = (1.2 + 0.78j - (0.05 + 0.7j) ** 2 / (1.2 + 0.78j)).real
LANE = """format_version = 1
horizon = { intervals = 1 }
grid = { buy_price = 0.30, sell_price = 0.05 }
feeder = { path = "lane.dss", by_phase = true, background_load = 0.0 }
agent = [
    { id = "roof", bus = "house", phase = "a", pv = [{ kw = 10 }] },
    { id = "shop", bus = "board", load = [{ kw = 1 }] },
]
"""


def lane(tmp_path, script):
    (tmp_path / "lane.dss").write_text(script)
    return equivalent(tmp_path / "lane.dss").feeder


def test_a_roof_on_a_two_wire_service_is_held_where_opendss_reaches_the_limit(tmp_path):
    (tmp_path / "lane.dss").write_text(SERVICE)
    (tmp_path / "scenario.toml").write_text(LANE)
    result = peerwatt.run(peerwatt.load(tmp_path), out=tmp_path / "out", simulate=True)
    assert [row["p_kw"] for row in result.rows("schedule")] == approx([5.3, -1], abs=0.1)
    assert result.summary["warnings"] == []


@pytest.mark.parametrize(
    ("old", "new", "ohm_per_km"),
    [
        ("", "", 2.3),
        ("Set volt", "New Reactor.rod phases=1 bus1=house.4 bus2=house.0 r=50 x=0\nSet volt", 2.3),
        ("Set volt", "New Reactor.rod phases=1 bus1=house.4 bus2=house.0 r=1e-5 x=0\nSet volt", EARTHED),
        ("house.1.4", "house.1.0", EARTHED),
        (
            "phases=2 bus1=board.1.0 bus2=house.1.4 linecode=pair",
            "phases=1 bus1=board.1 bus2=house.1 rmatrix=[1] xmatrix=[.1] length=.09 units=km normamps=60\n"
            "New Line.back phases=1 bus1=board.0 bus2=house.4 rmatrix=[2] xmatrix=[.1]",
            3,
        ),
    ],
)
def test_a_neutral_carries_the_return_unless_both_its_ends_are_earthed(tmp_path, old, new, ohm_per_km):
    feeder = lane(
        tmp_path, SERVICE.replace(old, new).replace("units=km\nNew Load", "units=km normamps=60\nNew Load")
    )
    service = feeder.lines[-1]
    assert (service.r_ohm / 3 / 0.09, 3 * service.rating_a) == approx((ohm_per_km, 60), rel=1e-3)
    assert not Wiring(feeder).doubts


@pytest.mark.parametrize(
    ("old", "new", "origin"),
    [
        (
            "Set volt",
            "New Reactor.rod phases=1 bus1=house.4 bus2=house.0 r=.5 x=0\nSet volt",
            "branch board-house",
        ),
        ("mvasc3=1e6 mvasc1=1e6", "mvasc3=20 mvasc1=20", "the source"),
    ],
)
def test_what_a_token_load_hides_is_found_and_named(tmp_path, old, new, origin):
    (doubt,) = Wiring(lane(tmp_path, SERVICE.replace(old, new).replace("kw=1 ", "kw=0.01 "))).doubts
    assert "kW more on phase" in doubt and f"arises in {origin}" in doubt


def test_probes_leave_ties_open_and_powers_as_they_were(tmp_path):
    more = """new line.far x y r1=.3 x1=.08 r0=1.2 x0=.3 length=.2 units=km
new line.tie lv y r1=.3 x1=.08 length=.1 units=km enabled=no
new pvsystem.roof bus1=y.2 phases=1 kv=.231 pmpp=5 kva=6
new load.cooker bus1=y.1.3 phases=1 conn=delta kv=.4 kw=0.5 pf=1
set loadmult=0.5"""
    feeder = equivalent(street(tmp_path, more=more)).feeder
    assert any(note.startswith("The three-phase model agrees") for note in feeder.notes), feeder.notes


def test_each_phase_keeps_its_sign_and_its_power_factor(tmp_path):
    net = village()
    net.asymmetric_load.loc[0, ["p_a_mw", "q_a_mvar", "p_b_mw", "p_c_mw", "q_c_mvar"]] = (
        0.01,
        0,
        -0.01,
        0,
        0.004,
    )
    pp.create_storage(net, 2, 0.01, 0.1)
    feeder = saved(net, tmp_path)
    assert feeder.buses[2].on_phases("load") == approx([10, -10, 4j])
    assert feeder.buses[2].on_phases("gen") == approx([-10 / 3, 20 / 3, -10 / 3])
    assert any("storage 0, which pandapower's own runpp_3ph overlooks" in note for note in feeder.notes)
    assert not Wiring(feeder).doubts
    pp.create_load(net, 2, 0.01)
    pp.runpp_3ph(net, numba=False)
    theirs = net.res_bus_3ph.loc[2, ["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy(dtype=float)
    assert phase_voltages(feeder)["2"] == approx(theirs, abs=1e-4) and np.ptp(theirs) > 0.05
    write_feeder(feeder, tmp_path / "copy")
    assert read_feeder(tmp_path / "copy") == feeder
    sites = invent_sites(feeder, pv_share=0, battery_share=0, seed=0)
    assert [complex(site.bus.p_kw, site.bus.q_kvar) for site in sites] == approx([10, -10, 4j])


def test_what_the_phases_leave_of_a_total_is_spread():
    bus = Bus(id="x", kv=0.4, p_kw=7, load_a_kw=-2, load_share_b=2, load_share_c=1)
    assert bus.on_phases("load") == approx([-2, 6, 3])


def test_a_network_that_pandapower_cannot_solve_by_phase_is_said_to_be_unchecked(tmp_path):
    (doubt,) = Wiring(saved(village("Yyn", 0), tmp_path)).doubts
    assert "unchecked: pandapower's runpp_3ph cannot solve" in doubt


def test_only_a_zero_sequence_that_is_used_is_warned_of(tmp_path):
    feeder = equivalent(street(tmp_path, more=LATERALS)).feeder
    bare = tuple(
        x if x.vector_group else x.model_copy(update={"r0_ohm": None, "x0_ohm": None}) for x in feeder.lines
    )
    wiring = Wiring(type(feeder)(buses=feeder.buses, lines=bare, slack=feeder.slack))
    assert "for 2 branches (lv-x, x-y), so 3 times" in next(wiring.assumptions(3))
    assert "for 3 branches (s-m, lv-x, x-y), so" in next(wiring.assumptions(3, ["m"]))


@pytest.mark.parametrize(
    ("seed", "verdict"),
    [(2, "exact"), (4, "exact"), (6, "exact"), (3, "exact"), (0, "warned"), (42, "refused")],
)
def test_a_random_feeder_is_as_in_its_engine_or_is_warned_of(tmp_path, seed, verdict):
    assert unbalanced.judge(seed, tmp_path)[0] == verdict


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10, 26))
def test_no_random_feeder_is_wrong_in_silence(tmp_path, seed):
    assert unbalanced.judge(seed, tmp_path)[0] != "wrong"
