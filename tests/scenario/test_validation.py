import copy
import math
import tomllib

import numpy as np
import pytest
from scenario_samples import EXAMPLES, market_data, only_problem, problems_of

from peerwatt.scenario._cases import CASES, FEEDERS, case_names
from peerwatt.scenario._load import load_scenario, parse_scenario, read_toml
from peerwatt.scenario._store import save_scenario
from peerwatt.schema._errors import InputError
from peerwatt.schema._limits import MAX_AGENTS, MAX_INTERVALS

BATTERY = {"capacity_kwh": 10, "charge_kw": 2, "discharge_kw": 2}
VEHICLE = {"capacity_kwh": 10, "charge_kw": 2, "departure": 2, "soc_required": 0.6}
TRADER = {"cost_quadratic": 1, "cost_linear": 1, "max_kw": 1}
BARAN33 = str(FEEDERS / "baran33")


def uncertain(samples, **keys):
    return {"pv": [{"kw": 1, "uncertainty": {"penalty": 1, "samples": samples, **keys}}]}


@pytest.mark.parametrize(
    ("keys", "key", "words"),
    [
        ({"load": [{"kw": True}]}, "load.0.kw", "cannot be true"),
        ({"load": [{"kw": "12"}]}, "load.0.kw", 'cannot be "12"'),
        ({"load": [{"kw": [1, math.nan]}]}, "load.0.kw", "nan in interval 1"),
        ({"load": [{"kw": 10**400}]}, "load.0.kw", "at most 1e+15"),
        ({"load": [{"kw": [1, 2, 3]}]}, "load.0.kw", "has 3 values, but the horizon has 2"),
        ({"load": [{"kw": {"series": "x"}}]}, "load.0.kw", "Add [series]"),
        ({"load": [{"kw": {"series": "x", "scael": 2}}]}, "load.0.kw.scael", 'Did you mean "scale"'),
        ({"load": {"kw": 1}}, "load", "[[agent.load]]"),
        ({"batery": [BATTERY]}, "batery", 'Did you mean "battery"'),
        ({"pv": [{"kw": [0, -1]}]}, "pv.0.kw", "negative: -1 in interval 1"),
        ({"pv": [{"kw": 1, "curtailable": 1}]}, "pv.0.curtailable", "true or false"),
        (
            {"generator": [{"min_kw": [0, 5], "max_kw": 4}]},
            "generator.0.min_kw",
            "5 is above max_kw = 4 in interval 1",
        ),
        ({"generator": [{"max_kw": 4, "min_kvar": 1}]}, "generator.0.min_kvar", "above max_kvar"),
        ({"generator": [{"maxkw": 4}]}, "generator.0.maxkw", 'Did you mean "max_kw"'),
        ({"battery": [BATTERY | {"capacity_kwh": "12"}]}, "battery.0.capacity_kwh", 'a number, not "12"'),
        ({"battery": [BATTERY | {"capacity_kwh": -1}]}, "battery.0.capacity_kwh", "above 0, not -1"),
        ({"battery": [BATTERY | {"wear_cost": math.inf}]}, "battery.0.wear_cost", "finite"),
        ({"battery": [BATTERY | {"soc_min": 0.3, "soc_end": 0.2}]}, "battery.0.soc_end", "outside"),
        ({"battery": [BATTERY | {"soc_min": 0.6, "socstart": 0.7}]}, "battery.0.socstart", "unknown key"),
        ({"vehicle": [VEHICLE | {"soc_required": 0.9}]}, "vehicle.0.soc_required", "lead to 0.88"),
        ({"vehicle": [VEHICLE | {"departure": 3}]}, "vehicle.0.departure", "after the horizon"),
        ({"vehicle": [VEHICLE | {"arrival": 2}]}, "vehicle.0.departure", "not after arrival"),
        ({"trader": TRADER}, "role", "needs role"),
        ({"trader": TRADER, "role": "producer", "pv": [{"kw": 1}]}, "trader", "pv_0"),
        ({"role": "producr"}, "role", 'Did you mean "producer"'),
        ({"partners": ["farn"]}, "partners", 'no agent "farn"'),
        ({"bus": 1.10}, "bus", "Put it in quotes"),
        (uncertain([[1, 1]] * 4), "pv.0.uncertainty.samples", "too few samples"),
        (
            uncertain([[1, 1]] * 4 + [[1, 3]], max_kw=2),
            "pv.0.uncertainty.samples",
            "sample 4 is outside the support",
        ),
        (uncertain([[1, 1]] * 4 + [[1]]), "pv.0.uncertainty.samples", "sample 4 has 1 values"),
    ],
)
def test_a_fault_of_an_agent_is_reported_once_under_its_id(keys, key, words):
    (problem,) = problems_of(parse_scenario, market_data({"id": 7}, {"id": "farm", **keys}))
    assert problem.key == f"agent.farm.{key}"
    assert words in str(problem)
    assert problem.remedy


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"format_version": 2, "future": 1}, "format_version: is 2, but this peerwatt reads format 1"),
        ({"format_version": True}, "format_version: must be"),
        ({"scheme": "p2pp"}, 'Did you mean "p2p"'),
        (
            {"scheme": "phase-balancing", "grid": {"buy_price": [0.3, 0.1], "sell_price": 0.2}},
            "above buy_price = 0.1 in interval 1",
        ),
        ({"horizon": {"intervals": MAX_INTERVALS + 1}}, "at most 40,000"),
        ({"horizon": {"intervals": 2, "start": "01/02/2024"}}, "horizon.start: "),
        ({"horizon": {"intervals": 2, "timezone": "Europe/Berln"}}, '"Europe/Berlin"'),
        ({"agent": []}, "agent: has too few"),
        ({"agent": [{}] * (MAX_AGENTS + 1)}, "the limit is 5,000"),
        ({"agent": [{"id": 1}, {"id": "1"}]}, "duplicate id"),
        ({"agent": [{"id": "supervisor"}]}, "reserved"),
        ({"agent": [{"id": "x" * 65}]}, "1 to 64 characters"),
        ({"market": {"partners": "nearest"}}, "needs a feeder"),
        ({"market": {"partners": "communities"}}, "agent.a.community: is missing"),
        ({"series": {"file": "absent.csv"}}, "absent.csv: there is no such file"),
        ({"feeder": {"path": BARAN33}}, "agent.a.bus: is missing"),
        ({"feeder": {"path": BARAN33}, "agent": [{"id": "a", "bus": 34}]}, 'no bus "34"'),
        ({"feeder": {"path": "absent"}, "agent": [{"id": "a", "bus": 1}]}, "feeder.path: there is no file"),
        ({"feeder": {}, "agent": [{"id": "a", "bus": 1}]}, "feeder.path: is missing"),
    ],
)
def test_a_fault_of_the_whole_is_reported_once(sections, words):
    assert words in only_problem(parse_scenario, market_data() | sections)


def test_faults_of_every_kind_come_together(tmp_path):
    (tmp_path / "t.csv").write_text("x\n1\noops\n")
    (tmp_path / "scenario.toml").write_text(f"""
        format_version = 1
        horizon = {{ intervals = 2, minuts = 60 }}
        grid = {{ buy_price = 0.1, sell_price = 0.2 }}
        feeder = {{ path = '{BARAN33}', v_min_pu = "low" }}
        [[agent]]
        id = "a"
        bus = 99
        partners = ["c"]
        battery = [{{ capacity_kwh = -1, charge_kw = 1, soc_max = 0.4 }}]
        [[agent]]
        bus = 2
        pv = [{{ kw = [1] }}, {{ kw = -1 }}]
    """)
    problems = problems_of(load_scenario, tmp_path, ["market.max_rounds=0", "nonsense"])
    assert {problem.key for problem in problems if problem.file.endswith("scenario.toml")} == {
        "horizon.minuts",
        "feeder.v_min_pu",
        "agent.a.bus",
        "agent.a.partners",
        "agent.a.battery.0.capacity_kwh",
        "agent.a.battery.0.discharge_kw",
        "agent[1].id",
        "agent[1].pv.0.kw",
        "agent[1].pv.1.kw",
    }
    assert {problem.key for problem in problems if problem.file == "--set"} == {
        "market.max_rounds",
        '"nonsense"',
    }


def places(node, path=()):
    """Every key, and the first entry of every list."""
    for key in node if isinstance(node, dict) else range(min(len(node), 1)) if isinstance(node, list) else ():
        yield (*path, key)
        yield from places(node[key], (*path, key))


def spoilt(data, place, value):
    data = node = copy.deepcopy(data)
    for part in place[:-1]:
        node = node[part]
    node[place[-1]] = value
    return data


def assert_no_value_crashes(data, base):
    refused = 0
    for place in places(data):
        for value in (None, -1, 0, 1e300, "x", True, [], [[]], {}, [{}]):
            try:
                parse_scenario(spoilt(data, place, value), base)
            except InputError as error:
                assert error.problems, (place, value)
                refused += 1
    assert refused > len(list(places(data))) * 4


@pytest.mark.slow
def test_no_value_at_any_key_crashes_the_loader(tmp_path):
    (tmp_path / "t.csv").write_text("time,x\n2024-01-01 00:00,1\n2024-01-01 01:00,1\n")
    agent = {"id": "a", "bus": 1, "partners": ["a"], "vehicle": [VEHICLE], **uncertain([[1, 1]] * 5)}
    data = market_data(
        agent
        | {"load": [{"kw": {"series": "x", "scale": 1, "start": "2024-01-01"}}], "custom": [{"kind": "k"}]},
        horizon={"intervals": 2, "minutes": 60, "start": "2024-01-01", "timezone": "UTC"},
        series={"file": "t.csv", "time": "time", "encoding": "utf-8"},
        grid={"buy_price": [1, 1], "sell_price": 0},
        feeder={"path": str(EXAMPLES / "congested-line/feeder"), "line": [{"from_bus": 1, "to_bus": 2}]},
    )
    parse_scenario(data, tmp_path)
    assert_no_value_crashes(data, tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_scenario_file_may_be_saved_on_windows(tmp_path, encoding):
    text = (EXAMPLES / "battery/scenario.toml").read_text().replace('"house"', '"Müller"')
    (tmp_path / "s.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert [agent.id for agent in load_scenario(tmp_path / "s.toml").agent] == ["store", "Müller"]


def test_bad_toml_and_unknown_cases_are_explained(tmp_path):
    (tmp_path / "s.toml").write_text("format_version = 1\nname = “x”\n")
    assert "line 2, column 8). Use straight quotes" in only_problem(load_scenario, tmp_path / "s.toml")
    assert "holds no scenario.toml" in only_problem(load_scenario, tmp_path)
    assert 'Did you mean "ieee37"' in only_problem(load_scenario, "ieee-37")


def test_a_mapping_may_hold_arrays_and_is_left_unchanged():
    data = market_data({"id": "a", "load": [{"kw": np.array([1, 2]), "kvar": np.float32(0.5)}]})
    load = parse_scenario(data, overrides=["agent.a.load.0.shed_price=1"]).agent[0].load[0]
    assert (load.kw, load.kvar) == ((1, 2), 0.5)
    assert "shed_price" not in data["agent"][0]["load"][0]


def test_any_text_is_an_id_and_survives_saving(tmp_path):
    ids = ["<script>", "=cmd()", "../x", 'a."b', "[\n    1,\n]", "日本", "*"]
    scenario = parse_scenario(market_data(*({"id": name, "partners": []} for name in ids), name="odd"))
    save_scenario(scenario, tmp_path)
    assert load_scenario(tmp_path) == scenario


@pytest.mark.parametrize("case", case_names())
def test_each_built_in_case_is_described_and_survives_saving(tmp_path, case):
    scenario = load_scenario(case)
    save_scenario(scenario, tmp_path)
    assert load_scenario(tmp_path) == scenario
    assert scenario.description
    if "_profiles/" in (text := (CASES / case / "scenario.toml").read_text()):
        assert "Open Database License" in tomllib.loads(text)["notice"]


@pytest.mark.parametrize("line", ["{}b = 1", "[{}b]", "[[{}b]]", "x = {{ y = '#', {}b = 1 }}"])
@pytest.mark.parametrize("part", ["a.", '"a=" . ', "'a,'."])
def test_an_endless_dotted_key_is_refused_with_its_line(tmp_path, line, part):
    (file := tmp_path / "s.toml").write_text('notice = """\n"\n"""\n' + line.format(part * 2000))
    with pytest.raises(InputError, match="line 4 has a key of more than 32 parts"):
        read_toml(file)


def test_dots_in_text_comments_and_numbers_are_no_key(tmp_path):
    dots = "a." * 99
    text = f'# {dots}\na = "\\"{dots}"\nb = """\n""{dots}""""\nc = \'\'\'\n{dots}\'\'\'\nd = {[0.5] * 99}\n'
    (file := tmp_path / "s.toml").write_text(text)
    assert read_toml(file) == tomllib.loads(text)
