"""Most tests call the reader's inner half, which `read_feeder` runs in a process of its own."""

import sys
from pathlib import Path

import pytest
from dss import DSS
from feeder_samples import complaint, nominal_flow, voltages

from peerwatt.readers._networks import read_feeder
from peerwatt.readers._networks.opendss_equivalent import equivalent
from peerwatt.schema._errors import InputError

SHARED = Path(__file__).parents[3] / "shared/data/formats/opendss"

HEAD = """clear
new circuit.test basekv=12.47 pu=1.03 bus1=Sub mvasc3=500 mvasc1=500
new linecode.c nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.9 c1=12 c0=5 units=km normamps=300
new line.trunk Sub a linecode=c length=3 units=km
new load.a bus1=a kv=12.47 kw=900 pf=0.95
"""
TAIL = "set voltagebases=[12.47 4.16 0.48 0.208]\ncalcv\nsolve\n"
BANK = """new transformer.t buses=[a b] conns=[{}] kvs=[12.47 4.16] kvas=[3000 3000] xhl=6 %rs=[.5 .5]
~ taps=[1 1.025] %noloadloss=0.2 %imag=1
new line.l b c linecode=c length=0.4 units=km
new load.c bus1=c conn=delta kv=4.16 kw=1500 kvar=500 vminpu=0.8
"""
BALANCED = {
    **{conns: BANK.format(conns) for conns in ("wye wye", "delta wye", "wye delta", "delta delta")},
    "fed from the second winding": BANK.format("wye delta")
    .replace("[a b]", "[b a]")
    .replace("12.47 4.16", "4.16 12.47"),
    "three windings": """new transformer.t windings=3 buses=[a b c] conns=[delta wye delta]
        ~ kvs=[12.47 4.16 .48] kvas=[3000 2000 1000] xhl=7 xht=12 xlt=4 %rs=[.4 .5 .6] taps=[0.975 1 1.01]
        new load.b bus1=b kv=4.16 kw=900 kvar=300
        new load.c bus1=c kv=.48 kw=400 kvar=100 conn=delta""",
    "loop, capacitor, reactor and generation": """new line.ab a b linecode=c length=20 units=km
        new line.twin b a linecode=c length=30 units=km
        new reactor.sb bus1=sub bus2=b r=4 x=9
        new capacitor.c bus1=b kv=12.47 kvar=600 conn=delta
        new reactor.r bus1=a kv=12.47 kvar=100
        new generator.g bus1=b kv=12.47 kw=300 pf=0.9
        new pvsystem.p bus1=a kv=12.47 pmpp=200 kva=220
        new storage.s bus1=b kv=12.47 kwrated=50 kwhrated=200 %stored=50 state=charging
        new load.b bus1=b kv=12.47 kw=2000 kvar=700
        set loadmult=0.8""",
    "swapped phases": """new line.ab a.1.2.3 b.1.3.2 linecode=c length=2 units=km
        new load.b bus1=b kv=12.47 kw=2000 kvar=700""",
    "second source": """new vsource.two bus1=b basekv=12.47 pu=1.01 angle=-1
        new line.ab a b linecode=c length=2 units=km""",
}
UNBALANCED = {
    "regulators on different taps": "".join(
        f"""new transformer.r{n} phases=1 buses=[a.{n} r.{n}] kvs=[7.2 7.2] kvas=[900 900]
        ~ xhl=0.01 %loadloss=0.001
        new regcontrol.r{n} transformer=r{n} winding=2 vreg={119 + 2 * n} band=1 ptratio=60
        new load.b{n} bus1=b.{n} phases=1 kv=7.2 kw={250 * n} pf=0.9 model={(1, 2, 5)[n - 1]}\n"""
        for n in (1, 2, 3)
    )
    + "new line.rb r b linecode=c length=6 units=km",
    "open wye and delta": """new transformer.x phases=1 buses=[a.1 b.1.2] kvs=[7.2 4.16] kvas=[900 900] xhl=4
        new transformer.y phases=1 buses=[a.2 b.2.3] kvs=[7.2 4.16] kvas=[900 900] xhl=4
        new load.b bus1=b conn=delta kv=4.16 kw=600 pf=0.9""",
    "a neutral of its own": """new transformer.t buses=[a b.1.2.3.4] conns=[delta wye]
        ~ kvs=[12.47 .48] kvas=[500 500]
        new reactor.earth phases=1 bus1=b.4 r=2 x=0
        new line.l b.1.2.3.4 c.1.2.3.4 phases=4 rmatrix=[.03|.01 .03|.01 .01 .03|.01 .01 .01 .03]
        ~ xmatrix=[.04|.03 .04|.03 .03 .04|.03 .03 .03 .04] cmatrix=[0|0 0|0 0 0|0 0 0 0]
        new load.c bus1=c.1.2.3.4 kv=.48 kw=120
        new load.d bus1=c.1.4 phases=1 kv=.277 kw=15""",
    "loads far from nominal voltage": """new line.ab a b linecode=c length=14 units=km
        new load.b bus1=b kv=12.47 kw=2500 kvar=1200 model=2""",
}
CENTRE_TAP = """new line.lateral a.2 b.2 phases=1 r1=2 x1=1 r0=2 x0=1
new transformer.t phases=1 windings=3 buses=[b.2 s.1.0 s.0.2] kvs=[7.2 .12 .12] kvas=[25 25 25]
~ %rs=[.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36
new line.drop s.1.2 h.1.2 phases=2 rmatrix=[.04|.01 .04] xmatrix=[.02|.01 .02] cmatrix=[0|0 0] normamps=150
new load.h phases=2 bus1=h.1.2 kv=.208 kw=15 pf=0.95
"""


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(text, name="Master.dss"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def opendss(text):
    """The engine's own solution of a script of ours."""
    engine = DSS.NewContext()
    engine.Text.Commands([*text.splitlines(), "set tolerance=1e-8 maxiterations=200", "solve"])
    return engine.ActiveCircuit


def distance(feeder, circuit):
    ours = voltages(feeder)
    buses = (bus for bus in circuit.ActiveBus if {1, 2, 3} <= set(bus.Nodes))
    return max(abs(ours[bus.Name] - max(bus.SeqVoltages[1:]) / (1000 * bus.kVBase)) for bus in buses)


@pytest.mark.parametrize("name", BALANCED)
def test_a_balanced_circuit_is_read_exactly(script, name):
    text = f"{HEAD}{BALANCED[name]}\n{TAIL}"
    feeder, circuit = equivalent(script(text)).feeder, opendss(text)
    assert distance(feeder, circuit) < 5e-5
    assert nominal_flow(feeder).loss_kw[0] == pytest.approx(circuit.Losses[0] / 1000, rel=2e-3)


@pytest.mark.parametrize("name", UNBALANCED)
def test_an_unbalanced_circuit_keeps_its_positive_sequence(script, name):
    text = f"{HEAD}{UNBALANCED[name]}\n{TAIL}"
    feeder = equivalent(script(text)).feeder
    assert distance(feeder, opendss(text)) < 0.005
    assert feeder.is_radial
    assert "balanced equivalent" in feeder.notes[0]


@pytest.mark.parametrize("tail", [TAIL, "solve"])
def test_a_centre_tapped_service_keeps_its_voltage_and_ratings(script, tail):
    feeder = equivalent(script(HEAD + CENTRE_TAP + tail)).feeder
    house = opendss(HEAD + CENTRE_TAP + TAIL).Buses["h"]
    assert voltages(feeder)["h"] == pytest.approx(house.puVmagAngle[0], abs=0.002)
    # 15.8 kVA on 25 kVA, and 66 A on 150 A.
    assert nominal_flow(feeder).loading[0, -2:] == pytest.approx([0.63, 0.44], abs=0.015)


def test_a_positive_sequence_model_counts_three_phases(script):
    text = f"{HEAD}{BALANCED['wye wye']}{TAIL}"
    whole = equivalent(script(text)).feeder
    single = equivalent(script(text + "makeposseq\nset cktmodel=positive")).feeder
    assert voltages(single) == pytest.approx(voltages(whole), abs=1e-3)
    assert sum(bus.p_kw for bus in single.buses) == pytest.approx(2400, rel=1e-3)


@pytest.mark.parametrize("opening", ["open line.tie 2", "line.tie.enabled=no", "disable line.tie"])
def test_an_open_line_stays_as_a_tie_and_what_it_cuts_off_is_noted(script, opening):
    more = f"""new line.tie sub a linecode=c length=500 units=m
    new line.gone a b linecode=c enabled=no
    new load.b bus1=b kv=12.47 kw=70
    calcv
    {opening}
    """
    feeder = equivalent(script(HEAD + more + TAIL)).feeder
    (tie,) = (line for line in feeder.lines if not line.closed)
    assert (tie.r_ohm, tie.length_km, tie.rating_a) == pytest.approx((0.15, 0.5, 300), rel=1e-4)
    assert "Left out bus b, which no source feeds, with 70 kW of load." in feeder.notes


@pytest.mark.parametrize(
    ("file", "buses", "load_kw", "loss_kw"),
    [("ieee13/IEEE13Nodeckt.dss", 16, 3466, 112.41), ("ieee37/ieee37.dss", 39, 2457, 152.36)],
)
def test_ieee_feeders_match_opendss(file, buses, load_kw, loss_kw):
    path = SHARED / file
    if not path.exists():
        pytest.skip("the IEEE feeders are in ../shared, which is absent")
    feeder = read_feeder(path)
    codes = f'redirect "{path.with_name("IEEELineCodes.DSS")}"'
    lines = path.read_text().replace("/*", "\0").replace("*/", "\0").split("\0")[::2]
    kept = (line for line in "".join(lines).splitlines() if not line.lower().startswith("buscoords"))
    circuit = opendss("\n".join(codes if line.lower().startswith("redirect") else line for line in kept))
    assert circuit.Losses[0] / 1000 == pytest.approx(loss_kw, abs=0.05)
    assert distance(feeder, circuit) < 0.002
    assert (len(feeder.buses), sum(bus.p_kw for bus in feeder.buses)) == (buses, load_kw)


def test_files_are_found_as_windows_would_and_shorthand_is_understood(script):
    script(HEAD + "Redirect ..\\DATA\\loads.TXT ! the loads\n" + TAIL, "model/Main.DSS")
    script("10\n40\n", "data/Day.csv")
    loads = """/* new load.no bus1=a kw=1
    */
    var @kw=(4 5 *)
    New Loadshape.day npts=2 mult=(file=day.CSV) useactual=yes
    New Loadshape.lost npts=2 csvfile=gone.csv
    New object=Load.b 3, a, 12.47 kW = @kw // positions
    m pf=1
    New "Load.c" bus=a kv=12.47 yearly=day
    New Load.a kw=5
    Load.a.kw=100 pf=1
    """
    script(loads, "data/Loads.txt")
    feeder = equivalent(script("comp (MODEL/main.dss)", "run.dss")).feeder
    assert feeder.buses[1].p_kw == 100 + 20 + 40
    assert "Went on without missing file gone.csv." in feeder.notes


def test_nothing_is_run_loaded_or_written(script, tmp_path, monkeypatch):
    monkeypatch.setenv("DSS_CAPI_ALLOW_DOSCMD", "1")
    more = f"""set editor=touch datapath="{tmp_path}" demandinterval=yes tracecontrol=yes recorder=yes log=yes
    new energymeter.m line.trunk 1 save
    new monitor.m line.trunk action=save
    new loadshape.s npts=2 mult=[1 2] act=dblsave
    new generator.g bus1=a kv=12.47 kw=1 userm="{tmp_path}/none.so" debug=yes
    batchedit generator..* debugtrace=yes
    generator.g.shaftm=none.so
    {TAIL}
    DOScmd touch "{tmp_path}/ran"
    var @c=doscmd
    @c touch "{tmp_path}/ran"
    export voltages "{tmp_path}/out.csv"
    sa circuit dir="{tmp_path}/saved"
    show voltages
    plot profile
    dump
    solve mode=yearly number=8760
    """
    path = script(HEAD + more)
    notes = " ".join(equivalent(path).feeder.notes)
    assert list(tmp_path.iterdir()) == [path]
    for name in (
        "doscmd",
        "export",
        "save",
        "show",
        "plot",
        "usermodel",
        "shaftmodel",
        "debugtrace",
        "yearly",
    ):
        assert name in notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "new line.x a b lenght=2", 'line 6: a line has no property "lenght". Did you mean "length"'),
        (HEAD + "new line.x a b linecode=none", "line 6: OpenDSS says"),
        (HEAD + "new lyne.x a b", "no known class"),
        (HEAD + "redirect gone.dss", 'no file "gone.dss"'),
        (HEAD + "redirect master.dss", "includes itself"),
        (HEAD + "hello there", "not an OpenDSS command"),
        (HEAD + "new gicline.g bus1=a bus2=sub", "GICLine.g cannot be represented"),
        ("! nothing", "defines no circuit"),
    ],
)
def test_a_bad_script_is_refused_with_its_line(script, text, message):
    with pytest.raises(InputError) as caught:
        equivalent(script(text))
    assert message in str(caught.value)


def test_an_equivalent_that_is_off_is_not_passed_in_silence(script):
    # The transformer's 30° in a loop drive a current that an equivalent without phase shifts lacks.
    loop = """new transformer.t buses=[sub b] conns=[delta wye] kvs=[12.47 12.47] kvas=[3000 3000]
    new line.l a b linecode=c length={} units=km
    """
    assert equivalent(script(HEAD + loop.format(60) + TAIL)).feeder.notes[-1].startswith("WARNING")
    with pytest.raises(InputError, match="at bus b"):
        equivalent(script(HEAD + loop.format(3) + TAIL))


def test_refusals_come_back_from_the_engines_process(script, monkeypatch):
    path = script(HEAD + "redirect gone.dss")
    assert "Master.dss: line 6" in complaint(path)
    monkeypatch.setitem(sys.modules, "dss", None)
    assert 'pip install "peerwatt[opendss]"' in complaint(path)
