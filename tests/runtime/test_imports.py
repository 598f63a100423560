"""A participant starts without the libraries that it does not call, and still has them when it does."""

import sys

import pytest
from deployed_runs import shell

SCRIPT = """
import sys
from peerwatt.deploy._imports import _SELDOM, import_program

import_program("peerwatt.agents._market.program").preload()
assert not sys.modules.keys() & _SELDOM, sys.modules.keys() & _SELDOM

import cvxpy as cp, numpy as np

x, whole = cp.Variable(2), cp.Variable(integer=True)
cp.Problem(cp.Maximize(cp.sum(cp.entr(x)) - cp.quad_form(x - 0.5, np.eye(2))), [cp.sum(x) == 1]).solve()
np.testing.assert_allclose(cp.sum(cp.entr(x)).value, np.log(2), rtol=1e-6)
for solver in (cp.SCIP, cp.HIGHS, cp.SCIPY):
    assert round(cp.Problem(cp.Minimize(whole), [whole >= 1.5]).solve(solver), 6) == 2
assert all(hasattr(sys.modules[name], "__file__") for name in sys.modules.keys() & _SELDOM)
print("solved")
"""


def test_what_was_put_off_works_when_it_is_needed():
    assert shell(sys.executable, "-c", SCRIPT).split()[-1] == "solved"


@pytest.mark.slow
def test_a_library_that_cvxpy_needs_at_once_is_imported_after_all():
    script = """
from peerwatt.deploy import _imports
_imports._SELDOM += ("scipy.sparse",)
_imports.import_cvxpy()
import cvxpy as cp
x = cp.Variable()
print(round(cp.Problem(cp.Minimize(x), [x >= 3]).solve()))
"""
    assert shell(sys.executable, "-c", script).split()[-1] == "3"
