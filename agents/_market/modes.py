"""Keeps a store from charging and discharging at once, which would pay when prices are negative.

The rule is not convex. A depth-first branch and bound over the offending intervals finds the best modes,
and the agent then keeps to them, so that its problem is convex again.
"""

from collections.abc import Callable, Sequence

import cvxpy as cp
import numpy as np

from peerwatt.agents._qp import CompiledQP, Infeasible
from peerwatt.protocol._program import Floats

_NODES = 600


def _powers(qp: CompiledQP, pairs: Sequence[tuple[cp.Variable, cp.Variable]]) -> Floats:
    return np.array([[qp.value(variable) for variable in pair] for pair in pairs])


def overlap(qp: CompiledQP, pairs: Sequence[tuple[cp.Variable, cp.Variable]]) -> Floats:
    """[pairs, intervals]: the lesser of the two powers in the last solution."""
    lesser: Floats = _powers(qp, pairs).min(axis=1)
    return lesser


def exclusive_caps(
    qp: CompiledQP,
    pairs: Sequence[tuple[cp.Variable, cp.Variable]],
    caps: Floats,
    apply: Callable[[Floats], None],
    linear: Floats,
    quadratic: Floats,
    tolerance: float,
) -> Floats:
    """`caps` [pairs, 2, intervals], with zeros added wherever the last solution does both.

    `apply` hands such caps to the solver.
    """
    offending = overlap(qp, pairs) > tolerance
    best, best_objective, stack, visited = None, np.inf, [caps], 0
    while stack and (visited < _NODES or best is None):
        node, visited = stack.pop(), visited + 1
        apply(node)
        try:
            qp.solve(linear, quadratic, 1e-6)
        except Infeasible:
            continue
        if qp.objective >= best_objective:
            continue
        powers = _powers(qp, pairs)
        both = np.where(node.min(axis=1) > 0, powers.min(axis=1), 0)
        pair, interval = np.unravel_index(both.argmax(), both.shape)
        if both[pair, interval] > tolerance:
            for side in np.argsort(-powers[pair, :, interval]):
                stack.append(node.copy())
                stack[-1][pair, side, interval] = 0
            continue
        best, best_objective = node.copy(), qp.objective - 1e-6 * abs(qp.objective)
        for pair, interval in np.argwhere(offending & (node.min(axis=1) > 0)):
            best[pair, powers[pair, :, interval].argmin(), interval] = 0
    if best is None:
        raise Infeasible("a store would have to charge and discharge at once")
    return best
