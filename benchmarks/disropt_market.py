"""A market cleared by the `disropt` package's ADMM, one MPI process an agent.

    mpiexec -n AGENTS python benchmarks/disropt_market.py MARKET.json

disropt is under the GPL, so this runs in an environment of its own and imports nothing of peerwatt. The
shared variable is every agent's net sale, which is far smaller than every trade. The run is told the
optimum, and stops as soon as it is within 0.1 % and 0.1 kW.
"""

import json
import sys
from pathlib import Path

import numpy as np
from disropt.agents import Agent
from disropt.algorithms.admm import ADMM
from disropt.functions import AffineForm, QuadraticForm, Variable
from disropt.problems import Problem
from mpi4py import MPI

world, market = MPI.COMM_WORLD, json.loads(Path(sys.argv[1]).read_text())
me, count = world.rank, world.size
own = {key: np.array(value) for key, value in market["agents"][me].items()}
intervals = len(own["linear"])
size = count * intervals
mine = np.eye(size)[:, me * intervals : (me + 1) * intervals]

x = Variable(size)
cost = QuadraticForm(x, own["quadratic"] * mine @ mine.T, mine @ own["linear"][:, None])
limits = [
    AffineForm(x, mine, np.full((intervals, 1), -own["high"])) <= 0,
    AffineForm(x, -mine, np.full((intervals, 1), own["low"])) <= 0,
    AffineForm(x, np.tile(np.eye(intervals), (count, 1))) == 0,
]
others = [other for other in range(count) if other != me]
agent = Agent(in_neighbors=others, out_neighbors=others)
agent.set_problem(Problem(cost, limits))
admm = ADMM(agent, {other: np.zeros((size, 1)) for other in range(count)}, np.zeros((size, 1)))
admm.initialize_algorithm()

rounds, gap, imbalance = 0, np.inf, np.inf
while gap > 1e-3 or imbalance > 0.1:
    admm.iterate_run(rho=market["penalty"])
    sale, rounds = (mine.T @ admm.x).ravel(), rounds + 1
    total = world.allreduce(float(own["quadratic"] * sale @ sale + own["linear"] @ sale))
    gap = abs(total - market["optimum"]) / market["money"]
    imbalance = float(np.abs(world.allreduce(sale)).max())
if me == 0:
    print(
        json.dumps(
            {
                "status": "converged",
                "rounds": rounds,
                "gap": gap,
                "messages": 3 * rounds * count * len(others),
            }
        )
    )
