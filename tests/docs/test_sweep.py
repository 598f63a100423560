"""The example study runs as it stands."""

import runpy

import matplotlib
import numpy as np
import pytest
from doc_pages import ROOT


@pytest.mark.slow
def test_the_sweep_plots_savings_that_agree_with_a_sum_on_paper(tmp_path, monkeypatch):
    """With no battery, each kWh that is shared saves the difference of the tariffs, less two fees."""
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    study = runpy.run_path(str(ROOT / "examples/sweep.py"))
    sun, demand, savings = study["sun"], study["demand"], study["savings"]
    net = np.array([9 * sun - demand, 4 * sun - demand, -2 * demand])
    shared_kwh = 2 * np.minimum(net.clip(min=0).sum(axis=0), (-net).clip(min=0).sum(axis=0)).sum()
    assert savings.loc[0].tolist() == pytest.approx([0.22 * shared_kwh, 0.18 * shared_kwh], rel=2e-3)
    assert (savings.loc[40] > savings.loc[0]).all()
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
