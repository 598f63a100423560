"""The papers' scripts run, on a part of the data, and their tables show what docs/papers.md says."""

import ast
import subprocess
import sys

import pandas as pd
import pytest
from doc_pages import ROOT

import peerwatt

SCRIPTS = ROOT / "examples/papers"


def drawn(name, folder, figures):
    subprocess.run([sys.executable, SCRIPTS / f"{name}.py", "--quick", "--out", folder], check=True)
    assert sorted(path.name for path in folder.glob("*.png")) == [f"fig{at:02}.png" for at in figures]


@pytest.mark.parametrize("script", sorted(SCRIPTS.glob("*.py")), ids=lambda path: path.stem)
def test_a_script_uses_only_the_public_interface(script):
    for node in ast.walk(ast.parse(script.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.module.startswith("peerwatt")
        elif isinstance(node, ast.Import):
            assert not any(alias.name.startswith("peerwatt.") for alias in node.names)
        elif isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_")
            assert ast.unparse(node.value) != "peerwatt" or node.attr in peerwatt.__all__


@pytest.mark.slow
def test_ullah_and_park(tmp_path):
    drawn("ullah", tmp_path, (1, 3, 4, 5, 6, 7, 8, 10))
    by_fee = pd.read_csv(tmp_path / "fig10.csv", header=[0, 1, 2], index_col=0)
    change = by_fee.iloc[-1] / by_fee.iloc[0] - 1
    # Below its limit the producer does as in Fig. 10, and more so with the farther buyer.
    assert change["kw", "30.0", "13"] < change["kw", "30.0", "8"] < 0
    assert change["price", "30.0", "13"] > change["price", "30.0", "8"] > 0
    assert change["kw", "10.9", "8"] > 0 > change["price", "10.9", "8"]
    by_index = pd.read_csv(tmp_path / "fig08.csv", header=[0, 1], index_col=0).diff().dropna()
    assert (by_index["kw"] > 0).all(axis=None) and (by_index[["price", "welfare"]] < 0).all(axis=None)


@pytest.mark.slow
def test_aghamohammadi(tmp_path):
    drawn("aghamohammadi", tmp_path, (5, 8, 12, 13, 16))


@pytest.mark.slow
def test_doostizadeh(tmp_path):
    drawn("doostizadeh", tmp_path, (6, 7, 8))
    table = pd.read_csv(tmp_path / "table3.csv", index_col=[0, 1])
    assert table.iloc[:-2].sum().tolist() == pytest.approx([table.central.iloc[-2]] * 4, rel=1e-3)


@pytest.mark.slow
def test_fattaheian(tmp_path):
    drawn("fattaheian", tmp_path, (3, 5, 13, 15))
    assert set(pd.read_csv(tmp_path / "risk.csv").status) == {"converged"}
