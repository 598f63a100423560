"""Each cell and key of a result is edited in turn. `verify` catches all that the manual does not list."""

import csv
import json
import re
import shutil
from pathlib import Path

import pytest
from model_samples import chain, cleared, market
from result_samples import REGRESSIONS

import peerwatt
from peerwatt.verification._market.verify import _Audit

MANUAL = (Path(__file__).parents[2] / "docs/results.md").read_text()
UNCHECKED = set(
    re.findall(r"`(\w+)`", MANUAL.partition("## What verify cannot check")[2].partition("\n## ")[0])
)
LONG = [pytest.param(name, marks=pytest.mark.slow) for name in ("schedule.csv", "devices.csv", "network.csv")]
TABLES = ("trades.csv", "bills.csv", *LONG)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A full line, a fee, a store and an inverter, so that every column holds something."""
    roof = {"id": "roof", "bus": "1", "pv": [{"kw": [20, 0], "max_kvar": 2}]}
    store = {"capacity_kwh": 4, "charge_kw": 1, "discharge_kw": 1, "wear_cost": 0.01}
    flat = {"id": "flat", "bus": "1", "load": [{"kw": 2}], "battery": [store]}
    scenario = market(
        [roof, flat],
        2,
        grid={"buy_price": 0.3, "sell_price": 0.07},
        feeder={"network": chain(2, ohm=0.01, rating_a=15)},
        market={"trade_fee": 0.01},
    )
    return cleared(scenario, tmp_path_factory.mktemp("edits") / "out").folder


@pytest.fixture
def folder(original, tmp_path, monkeypatch):
    """The central solve is left out, which is faster and leaves the other checks no help."""
    monkeypatch.setattr(_Audit, "_optimality", lambda self: ())
    return shutil.copytree(original, tmp_path / "copy")


def passes(folder):
    try:
        return peerwatt.verify(folder).ok
    except peerwatt.InputError:
        return False


def other(value):
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return value + 1
    if isinstance(value, float):
        return value + 0.001 * (1 + abs(value))
    if isinstance(value, str):
        return value[:-1] + ("0" if value[-1:] != "0" else "1")
    return ["roof"] if value == [] else {"roof": 1.0} if value == {} else 1.0


def other_cell(cell):
    try:
        return str(other(json.loads(cell or "0.0")))
    except ValueError:
        return other(cell)


def edits(node, path=()):
    """Each key's path, while the document holds another value there."""
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        value = node[key]
        if value and isinstance(value, dict | list):
            yield from edits(value, (*path, key))
            continue
        for node[key] in (other(value), None) if value is not None else (other(value),):
            yield (*path, key)
        node[key] = value


@pytest.mark.parametrize("name", TABLES)
def test_every_edited_cell_is_caught(folder, name):
    with (folder / name).open(newline="") as file:
        rows = list(csv.reader(file))
    missed = []
    for row in rows[1:]:
        for column, cell in enumerate(row):
            row[column] = other_cell(cell)
            with (folder / name).open("w", newline="") as file:
                csv.writer(file).writerows(rows)
            missed += [(rows[0][column], cell)] * passes(folder)
            row[column] = cell
    assert len(rows) > 1
    assert not missed


@pytest.mark.slow
@pytest.mark.parametrize("name", ["summary.json", "proof.json", "signatures.json"])
def test_every_edited_key_is_caught_or_listed(folder, name):
    document, missed = json.loads((folder / name).read_text()), set()
    for path in edits(document):
        if UNCHECKED.isdisjoint(path):
            (folder / name).write_text(json.dumps(document))
            missed |= {path} if passes(folder) else set()
    (folder / name).write_text(json.dumps(document))
    assert passes(folder)
    assert not missed


def test_the_list_of_what_cannot_be_checked_is_short():
    assert 0 < len(UNCHECKED) <= 16


def rewrite(path, change):
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows({**row, **change(row)} for row in rows)


def test_network_prices_cannot_be_raised_with_bills_to_match(tmp_path):
    folder = cleared(REGRESSIONS / "saving-ignores-network-charges", tmp_path / "out").folder

    def tenfold(row):
        return {
            name: 10 * float(cell)
            for name, cell in row.items()
            if "price" in name and "marg" not in name and cell
        }

    def matching(row):
        network = float(row["network"])
        return {"network": 10 * network, "total": float(row["total"]) + 9 * network}

    for name, change in (("network.csv", tenfold), ("schedule.csv", tenfold), ("bills.csv", matching)):
        rewrite(folder / name, change)
    assert "prices of network-manager" in " ".join(peerwatt.verify(folder).failures)


def test_a_bill_with_the_retailer_alone_is_solved_again(folder):
    rewrite(folder / "bills.csv", lambda row: {"retailer_only": float(row["retailer_only"]) + 0.01})
    assert "retailer_only of agent roof" in " ".join(peerwatt.verify(folder).failures)
