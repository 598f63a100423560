import pytest
from scenario_samples import market_data, only_problem

from peerwatt.scenario._load import parse_scenario

TABLE = """\
Street 12, spring
ID;Role;Partners;Load kW;load_kw_series;pv.kw;PV curtailable;pv_1_kw;battery_capacity_kwh;battery_charge_kw;battery_discharge_kw;Remarks
farm;Producer;7, shop;;;40;FALSE;2,5;10;5;4;new roof
7;;;3;x;0;;1;0;0;0;
"""  # noqa: E501


def listed(folder, content, overrides=(), **keys):
    (folder / "agents.csv").write_text(content)
    (folder / "t.csv").write_text("x\n1\n2\n")
    data = market_data({"id": "shop"}, series={"file": "t.csv"}, agent_table={"file": "agents.csv", **keys})
    return parse_scenario(data, folder, overrides)


def test_rows_give_the_same_agents_as_tables_do(tmp_path):
    farm = {"id": "farm", "role": "producer", "partners": ["7", "shop"]}
    farm |= {"pv": [{"kw": 40, "curtailable": False}, {"kw": 2.5}]}
    farm |= {"battery": [{"capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 4}]}
    house = {"id": "7", "load": [{"kw": [3, 6]}], "pv": [{"kw": 1}], "community": "east"}
    scenario = listed(tmp_path, TABLE, ["agent.7.community=east"])
    assert scenario.agent == parse_scenario(market_data({"id": "shop"}, farm, house)).agent
    assert scenario.notes == ('the column "Remarks" of agents.csv is ignored',)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("id,pv_kw\na,1\nb,-2\n", 'row 3, column "pv_kw" (agent.b.pv.0.kw): is negative'),
        ("id,pv_kw,pv_max_kvar\na,1,1\nb,big,1\n", 'row 3, column "pv_kw": "big" is not a number'),
        ("id,pv_max_kvar\na,1\n", "row 2 (agent.a.pv.0.kw): is missing"),
        ("id,pv_kw\na,1\na,2\n", 'row 3, column "id" (agent.a.id): duplicate id'),
        ("id,pv_kw\na,1\nTotal,1\n", "looks like a row of totals"),
        ("id,pv_kwp\na,1\n", 'Did you mean "pv_kw"'),
        ("id,solar\na,1\n", "list it in agent_table.ignore"),
        ("id,pv_kw\n", "lists no agents"),
    ],
)
def test_a_fault_names_the_cell(tmp_path, content, words):
    assert (message := only_problem(listed, tmp_path, content)).startswith(str(tmp_path / "agents.csv"))
    assert words in message


def test_a_column_of_numbers_is_ignored_when_asked(tmp_path):
    assert listed(tmp_path, "id,postcode\na,1234\n", ignore=["Postcode"]).agent[1].id == "a"
